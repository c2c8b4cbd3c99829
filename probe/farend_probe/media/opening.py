"""The one way in: a name becomes a `Source`."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager

from farend_probe.media.demuxing import open_demuxer
from farend_probe.media.live import LiveSource
from farend_probe.media.location import Kind, Location, locate
from farend_probe.media.notes import Notes
from farend_probe.media.options import SourceOptions
from farend_probe.media.pacing import Paced
from farend_probe.media.pipes import find_ffmpeg
from farend_probe.media.receiver import Receiver
from farend_probe.media.recording import Recording
from farend_probe.media.stopping import Stop
from farend_probe.picture import Source
from farend_shared.errors import MediaError, UsageError

_FIRST_LOOK_S = 4.0


@contextmanager
def open_source(
    location: str | os.PathLike[str], options: SourceOptions | None = None
) -> Iterator[Source]:
    """Open a file, a URL, a device, or `-` for standard input.

    A file that cannot be measured raises a `FarendError` here. A live source that is not there
    yet does not: it gives `NoSignal` until it is.
    """
    options = options or SourceOptions()
    place = locate(location, options)
    with ExitStack() as stack:
        source = _open(place, options, stack)
        if options.realtime and (not source.live or place.kind is Kind.PIPE):
            source = Paced(source)
        stack.callback(source.stop)
        yield source


def _open(place: Location, options: SourceOptions, stack: ExitStack) -> Source:
    if place.kind is Kind.FILE:
        return stack.enter_context(closing(Recording(place, options)))
    if options.must_end and place.kind is not Kind.PIPE:
        _check_that_it_ends(place, options)
        return stack.enter_context(closing(Recording(place, options)))
    if place.kind is Kind.RELAYED:
        find_ffmpeg(place.scheme)
    receiver = Receiver(place, options)
    stack.callback(receiver.close)
    if place.scheme.startswith("http"):
        # Only the server can say whether this is a file or a stream.
        receiver.tried.wait(min(_FIRST_LOOK_S, options.timeout_s))
        if receiver.found_recording:
            receiver.close()
            return stack.enter_context(closing(Recording(place, options)))
    return LiveSource(receiver)


def _check_that_it_ends(place: Location, options: SourceOptions) -> None:
    if place.scheme.startswith("http"):
        try:
            with open_demuxer(place, options, Notes(), Stop()) as demuxer:
                if demuxer.has_an_end:
                    return
        except MediaError as error:
            raise MediaError(f"{place.shown}: {error}") from None
    raise UsageError(f"{place.shown} is live and has no end: use `farend probe` for it")
