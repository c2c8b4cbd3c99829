"""Which of a container's streams to measure: its programmes, its video and its sound."""

import re
import threading
from dataclasses import replace

import av
from av.container import InputContainer
from av.stream import Disposition
from av.video.stream import VideoStream

from farend_probe.media.reader import Notes, SourceOptions
from farend_probe.media.sound import SoundDecoder, choose_track
from farend_shared.errors import MediaError

_NOT_FOOTAGE = Disposition.attached_pic | Disposition.timed_thumbnails
# FFmpeg draws text files as pictures of a terminal.
_TEXT_FORMATS = {"tty", "bin", "xbin", "adf", "idf"}
_LISTING = re.compile(r"^ *(?:Program (\d+)|(No Program)|Stream #0:(\d+))", re.MULTILINE)
_SOUND_TRACK = re.compile(r"Stream #0:(\d+)\S*: Audio: (\w+)")
_log_level_lock = threading.Lock()

_FIRST_PID = 0x10
"""Lower ones are reserved for tables: ISO 13818-1, table 2-3."""


def choose_stream(
    container: InputContainer, options: SourceOptions, notes: Notes, *, is_file: bool
) -> VideoStream:
    """The stream that was asked for, or else the first with moving pictures."""
    videos = _videos(container)
    if is_file and len(videos) == 1:
        # One set of options serves both files of a comparison, and only one may be a multiplex.
        return videos[0]
    if options.programme is not None:
        videos = _in_programme(container, videos, options.programme)
    if options.stream is not None:
        return _numbered(container, videos, options.stream)
    return videos[0] if len(videos) == 1 else _first(container, videos, notes, is_file=is_file)


def choose_sound(
    container: InputContainer,
    video: VideoStream,
    options: SourceOptions,
    notes: Notes,
    *,
    is_file: bool,
) -> SoundDecoder | None:
    """For a track of the video's programme. None where there is sound that cannot be judged."""
    tracks = list(container.streams.audio)
    if tracks and (own := [one for one in _programmes(container).values() if video.index in one]):
        tracks = [track for track in tracks if any(track.index in one for one in own)]
    if not tracks:
        return SoundDecoder(None)
    try:
        track = choose_track(tracks, options.audio, pids=_has_pids(container))
    except MediaError as error:
        if is_file and len(tracks) > 1:
            raise
        # As with video, one option serves two files. On the air, a track that has gone is a fault.
        notes.add(f"{'Its only sound track was taken' if is_file else 'No sound'}: {error}.")
        return SoundDecoder(tracks[0] if is_file else None)
    if track.codec_context is None:
        notes.add("Its sound was not measured: FFmpeg has no decoder for it.")
        return None
    return SoundDecoder(track)


def pin_stream(
    container: InputContainer, stream: VideoStream, options: SourceOptions
) -> SourceOptions:
    """By its programme if it is that one's only video, since a PID may change; else by its PID."""
    videos = {each.index for each in container.streams.video}
    if not _has_pids(container) or len(videos) == 1:
        return options
    owners = [n for n, own in _programmes(container).items() if own & videos == {stream.index}]
    if owners and options.stream is None:
        return replace(options, programme=options.programme or owners[0])
    return replace(options, stream=stream.id)


def programme_of(container: InputContainer, stream: VideoStream) -> int:
    """FFmpeg lists the variants of a master playlist as programmes too, from 0."""
    return next((n for n, own in _programmes(container).items() if stream.index in own), 0)


def sound_tracks(container: InputContainer, stream: VideoStream) -> set[tuple[str, str]]:
    """The index and the codec of each that the video's programme has now, in a multiplex."""
    if not _has_pids(container):
        return set()
    own = [one for one in _programmes(container).values() if stream.index in one]
    found = _SOUND_TRACK.findall(_listing(container))
    return {track for track in found if any(int(track[0]) in one for one in own)}


def _first(
    container: InputContainer, videos: list[VideoStream], notes: Notes, *, is_file: bool
) -> VideoStream:
    listed = [
        (stream, f" of programme {number}")
        for number, indices in _programmes(container).items()
        for stream in videos
        if stream.index in indices
    ] or [(stream, "") for stream in videos]
    # A file's first is FFmpeg's `v:0`, the one that an encode of it holds. On the air that order
    # depends on the moment of joining, so there the order of the programmes is kept.
    if is_file:
        listed.sort(key=lambda each: each[0].index)
    # A multiplex can list services that are off the air.
    chosen, owner = next((each for each in listed if each[0].codec_context.width), listed[0])
    notes.add(
        f"It has {len(videos)} video streams and the first was taken, "
        f"{_name(container, chosen)}{owner}. Choose another with --programme or --stream."
    )
    return chosen


def _videos(container: InputContainer) -> list[VideoStream]:
    if container.format.name in _TEXT_FORMATS:
        raise MediaError("it is text, not video")
    streams = container.streams
    moving = [stream for stream in streams.video if not stream.disposition & _NOT_FOOTAGE]
    if not moving:
        if streams.video:
            raise MediaError("it has no video, only cover art")
        raise MediaError("it has no video, only audio" if streams.audio else "it has no video")
    decodable = [stream for stream in moving if stream.codec_context is not None]
    if not decodable:
        raise MediaError("FFmpeg has no decoder for its video")
    return decodable


def _in_programme(
    container: InputContainer, videos: list[VideoStream], programme: int
) -> list[VideoStream]:
    by_programme = {
        number: members
        for number, indices in _programmes(container).items()
        if (members := [stream for stream in videos if stream.index in indices])
    }
    if programme not in by_programme:
        choice = ", ".join(map(str, by_programme))
        advice = f"choose from {choice}" if choice else "it is not a multiplex"
        raise MediaError(f"it has no video in programme {programme}; {advice}")
    return by_programme[programme]


def _numbered(container: InputContainer, videos: list[VideoStream], number: int) -> VideoStream:
    matches = [stream for stream in videos if _has_pids(container) and stream.id == number]
    matches += [stream for stream in videos if stream.index == number]
    if not matches:
        choice = ", ".join(_name(container, stream) for stream in videos)
        raise MediaError(f"it has no video stream {number}; choose from {choice}")
    return matches[0]


def _has_pids(container: InputContainer) -> bool:
    """RTP may carry a transport stream. Its other payloads have small numbers of their own."""
    if container.format.name in {"rtp", "rtsp", "sdp"}:
        return all(stream.id >= _FIRST_PID for stream in container.streams.video)
    return container.format.name == "mpegts"


def _name(container: InputContainer, stream: VideoStream) -> str:
    pid = f" (PID {stream.id:#x})" if _has_pids(container) else ""
    return f"stream {stream.index}{pid}"


def _programmes(container: InputContainer) -> dict[int, set[int]]:
    """The stream indices of each programme."""
    programmes: dict[int, set[int]] = {}
    members: set[int] = set()
    for programme, unowned, index in _LISTING.findall(_listing(container)):
        if programme:
            members = programmes.setdefault(int(programme), set())
        elif unowned:
            members = set()
        else:
            members.add(int(index))
    return programmes


def _listing(container: InputContainer) -> str:
    """FFmpeg's, as it is now. Only there does PyAV show programmes, and streams that came late."""
    # The outer capture swallows what other threads log meanwhile, which may hold passwords.
    with _log_level_lock, av.logging.Capture(local=False):
        level = av.logging.get_level()
        av.logging.set_level(av.logging.INFO)
        try:
            return str(container.dumps_format())  # type: ignore[attr-defined]
        finally:
            av.logging.set_level(level)
