"""A file: read at the reader's pace, and the same on every reading."""

from collections.abc import Generator, Iterator
from dataclasses import replace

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
        # Whatever is wrong with the file is found now, before any work is spent on it.
        pictures = self._decoded()
        first_two = [next(pictures, None), next(pictures, None)]
        pictures.close()
        if first_two[0] is None:
            raise MediaError(f"{location.shown}: {UNDECODABLE}")
        self._still = first_two[0] if first_two[1] is None else None
        if self._still is not None:
            self.duration_s = STILL_S
            self._notes.add(f"It is one picture, measured as a still clip of {STILL_S:g} s.")

    @property
    def notes(self) -> tuple[str, ...]:
        return self._notes.sentences

    def stop(self) -> None:
        self._stop.request()

    def __iter__(self) -> Iterator[Picture]:
        for picture in self._decoded() if self._still is None else _held(self._still):
            if self._stop.requested:
                return
            yield picture

    def _decoded(self) -> Generator[Picture, None, None]:
        try:
            with (
                self._stop.interrupting_ffmpeg(),
                open_demuxer(self._location, self._options, self._notes, self._stop) as demuxer,
            ):
                self.duration_s = demuxer.duration_s
                yield from self._read(demuxer)
        except MediaError as error:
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
        if warning := demuxer.extent.warning():
            self._notes.add(warning)
        elif demuxer.failure and not self._stop.requested:
            self._notes.add(f"It was measured as far as it could be read: {demuxer.failure}.")


def _held(still: Picture) -> Iterator[Picture]:
    video = still.format.model_copy(update={"frames_per_1000_s": round(ASSUMED_RATE * 1000)})
    for number in range(round(STILL_S * ASSUMED_RATE)):
        yield replace(still, format=video, time_s=number / ASSUMED_RATE)
