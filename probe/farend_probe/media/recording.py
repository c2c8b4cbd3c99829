"""A file: read at the reader's pace, and the same on every reading."""

from collections.abc import Generator, Iterator
from contextlib import closing
from dataclasses import replace
from itertools import chain, islice

from farend_probe.media.assembly import Assembler
from farend_probe.media.demuxing import Demuxer, open_demuxer
from farend_probe.media.limits import UNDECODABLE
from farend_probe.media.location import Location
from farend_probe.media.notes import Notes
from farend_probe.media.options import SourceOptions
from farend_probe.media.stopping import Stop
from farend_probe.media.timeline import ASSUMED_RATE
from farend_probe.picture import Picture
from farend_shared.errors import MediaError

STILL_S = 5.0


class Recording:
    """A `Source` that opens its file afresh for each iteration."""

    live = False
    rewindable = True

    def __init__(self, location: Location, options: SourceOptions) -> None:
        self._location = location
        self._options = options
        self._notes = Notes()
        self._stop = Stop()
        self.duration_s: float | None = None
        # Whatever is wrong with the file is found now. The first iteration goes on from here.
        self._opened = self._decoded()
        self._head = list(islice(self._opened, 2))
        if not self._head:
            raise MediaError(f"{location.shown}: {UNDECODABLE}")
        self._still = self._head[0] if len(self._head) == 1 else None
        if self._still is not None:
            self.duration_s = STILL_S
            self._notes.add(f"It is one picture, measured as a still clip of {STILL_S:g} s.")

    @property
    def notes(self) -> tuple[str, ...]:
        return self._notes.sentences

    def stop(self) -> None:
        self._stop.request()

    def close(self) -> None:
        """Let go of the file if it was never read. An iteration closes what it reads."""
        if self._head:
            self._opened.close()

    def __iter__(self) -> Iterator[Picture]:
        head, self._head = self._head, []
        rest = self._opened if head else self._decoded()
        with closing(rest):
            for picture in chain(head, rest) if self._still is None else _held(self._still):
                if self._stop.requested:
                    return
                yield picture

    def _decoded(self) -> Generator[Picture, None, None]:
        with closing(self._from_the_start()) as pictures:
            while True:
                # Only for each step: between them, this thread may be reading something else.
                with self._stop.interrupting_ffmpeg():
                    picture = next(pictures, None)
                if picture is None:
                    return
                yield picture

    def _from_the_start(self) -> Generator[Picture, None, None]:
        try:
            with open_demuxer(self._location, self._options, self._notes, self._stop) as demuxer:
                self.duration_s = demuxer.duration_s
                yield from self._read(demuxer)
        except MediaError as error:
            if not self._stop.requested:
                raise MediaError(f"{self._location.shown}: {error}") from None

    def _read(self, demuxer: Demuxer) -> Iterator[Picture]:
        decoder, assembler = demuxer.decoder, Assembler(self._notes)
        for packet in demuxer.packets():
            demuxer.extent.add(packet)
            for frame in decoder.decode(packet):
                yield from assembler.add(decoder, frame)
        for frame in decoder.decode(None):
            yield from assembler.add(decoder, frame)
        yield from assembler.flush()
        if self._stop.requested:
            return
        if warning := demuxer.extent.warning():
            self._notes.add(warning)
        elif demuxer.failure:
            self._notes.add(f"It was measured as far as it could be read: {demuxer.failure}.")


def _held(still: Picture) -> Iterator[Picture]:
    video = still.format.model_copy(update={"frames_per_1000_s": round(ASSUMED_RATE * 1000)})
    for number in range(round(STILL_S * ASSUMED_RATE)):
        yield replace(still, format=video, time_s=number / ASSUMED_RATE)
