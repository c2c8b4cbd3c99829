"""What a reader of a score should know about the two ends."""

from farend_collector.results import Format
from farend_shared.messages import Run
from farend_shared.video import Scan, Transfer, VideoFormat

_SAME_RATE = 1.0005
"""Frame rates within this ratio are one: 29.97 and 30 are not."""


def as_format(video: VideoFormat | None) -> Format | None:
    if video is None:
        return None
    return Format(
        width=video.width,
        height=video.height,
        frame_rate=video.frame_rate,
        scan=video.scan.name.lower(),
        transfer=video.transfer.name.lower(),
    )


def notes_on(source: Run | None, output: Run) -> list[str]:
    notes = [f"Source: {note}" for note in source.notes] if source else []
    notes += [f"Output: {note}" for note in output.notes]
    if source and source.format and output.format:
        notes += _on_range(source.format.transfer, output.format.transfer)
        notes += _on_rate(source.format, output.format)
    return notes


def _on_range(source: Transfer, output: Transfer) -> list[str]:
    def name(transfer: Transfer) -> str:
        return "SDR" if transfer == Transfer.SDR else f"HDR ({transfer.name})"

    if source != output:
        return [
            f"{name(source)} against {name(output)}: the source and the output differ in transfer"
            " function, and the score counts the conversion as damage."
        ]
    if source != Transfer.SDR:
        return [f"The video is {name(source)}; the score was fitted on SDR."]
    return []


def _on_rate(source: VideoFormat, output: VideoFormat) -> list[str]:
    def describe(video: VideoFormat) -> str:
        return f"{video.frame_rate:g} fps" + " interlaced" * (video.scan != Scan.PROGRESSIVE)

    slower, faster = sorted((source.frame_rate, output.frame_rate))
    if faster / slower < _SAME_RATE:
        return []
    return [f"The frame rate changes from {describe(source)} to {describe(output)}."]
