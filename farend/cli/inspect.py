"""`farend inspect`: what can be measured without a reference."""

import logging
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from farend.cli import source_options as reading
from farend.cli.options import Json
from farend_shared.errors import MediaError, UsageError
from farend_shared.units import parse_duration

if TYPE_CHECKING:
    from farend.lab.inspection import Inspection, Multiplex, Pooled

_LIVE_DURATION_S = 10.0
_log = logging.getLogger(__name__)


def command(
    file: Annotated[str, typer.Argument(help="A video file, a picture, a stream's URL, or -.")],
    json: Json = False,
    overlay: Annotated[
        Path | None, typer.Option(metavar="PNG", help="Draw a frame with its flats marked.")
    ] = None,
    histogram: Annotated[
        Path | None,
        typer.Option(metavar="PNG", help="Draw a frame's gradients; tiling shows as a cross."),
    ] = None,
    frame: Annotated[
        int | None,
        typer.Option(help="The frame to draw, from 0. By default, the one with most flats."),
    ] = None,
    flat_threshold: Annotated[
        int, typer.Option(help="The step in luma that a flat's edge must exceed.")
    ] = 10,
    contrast: Annotated[
        float, typer.Option(help="Reduce contrast to this share before seeking flats.")
    ] = 1.0,
    duration: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="Stop after this much video; 10s for a live source."),
    ] = None,
    programme: reading.Programme = None,
    stream: reading.Stream = None,
    variant: reading.Variant = None,
    input_format: reading.InputFormat = None,
    input_option: reading.InputOption = None,
    raw_size: reading.RawSize = None,
    raw_format: reading.RawFormat = "yuv420p",
    raw_rate: reading.RawRate = None,
    source_timeout: reading.SourceTimeout = "5s",
    verify_tls: reading.VerifyTls = False,
    source_ca: reading.SourceCa = None,
) -> None:
    """Count flats and transport errors, and measure motion-compensated edge artifacts."""
    for path in filter(None, (overlay, histogram)):
        _check_drawing(path, Path(file))

    from farend.lab.drawings import draw_flats, draw_histogram, write_png
    from farend.lab.inspection import InspectionOptions, PicturelessInspection, inspect, multiplex
    from farend_probe.media import TransportAnalyser, open_source
    from farend_probe.media.location import locate
    from farend_probe.media.reader import UNDECODABLE

    options = InspectionOptions(
        threshold=flat_threshold,
        contrast=contrast,
        duration_s=None if duration is None else parse_duration(duration),
        keep_frame=frame,
    )
    how = reading.source_options(
        programme=programme,
        stream=stream,
        variant=variant,
        input_format=input_format,
        input_option=input_option,
        raw_size=raw_size,
        raw_format=raw_format,
        raw_rate=raw_rate,
        source_timeout=source_timeout,
        verify_tls=verify_tls,
        source_ca=source_ca,
    )
    analyser = TransportAnalyser()
    try:
        with open_source(file, replace(how, motion_vectors=True, transport=analyser)) as source:
            if source.live and duration is None:
                _log.info("Inspecting %g s of a live source.", _LIVE_DURATION_S)
                options = replace(options, duration_s=_LIVE_DURATION_S)
            inspection, kept = inspect(source, options)
    except MediaError as error:
        is_chosen = (how.programme, how.stream) != (None, None) and UNDECODABLE not in str(error)
        if overlay or histogram or is_chosen:
            raise
        if (stored := locate(file, how).path) is not None and stored.is_file():
            analyser = TransportAnalyser()
            with suppress(OSError):
                analyser.add_file(stored)
        if (counts := multiplex(analyser)) is None:
            raise
        alone = PicturelessInspection(notes=[f"No picture was decoded: {error}."], transport=counts)
        lines = [*_transport_lines(counts), *alone.notes]
        print(alone.model_dump_json(indent=2) if json else "\n".join(lines))
        return
    inspection = inspection.model_copy(update={"transport": multiplex(analyser)})
    if overlay:
        write_png(overlay, draw_flats(kept.luma, flat_threshold))
        _log.info("Drew the flats of frame %d in %s.", kept.number, overlay)
    if histogram:
        write_png(histogram, draw_histogram(kept.luma))
        _log.info("Drew the gradients of frame %d in %s.", kept.number, histogram)
    print(inspection.model_dump_json(indent=2) if json else _describe(inspection))


def _check_drawing(path: Path, inspected: Path) -> None:
    if path.suffix.lower() != ".png":
        raise UsageError(f"{path}: drawings are PNG files, so the name must end in .png")
    if not path.parent.is_dir():
        raise UsageError(f"{path}: there is no such folder")
    if path.exists() and inspected.exists() and path.samefile(inspected):
        raise UsageError(f"{path} is the file being inspected; draw to another name")


def _describe(inspection: "Inspection") -> str:
    worst = max(inspection.frames, key=lambda frame: frame.flats)
    lines = [
        f"{inspection.width}x{inspection.height}",
        f"{'Pictures':<10}{'Count':>7}{'Flats a frame':>16}{'MCEA':>10}{'Axis ratio':>13}",
        _row("All", inspection),
        *(_row(kind, pooled) for kind, pooled in inspection.by_type.items()),
    ]
    if worst.flats:
        lines.append(f"Most flats: {worst.flats}, in frame {worst.frame} at {worst.t_s:.2f} s.")
    if inspection.transport:
        lines += _transport_lines(inspection.transport)
    return "\n".join(lines + inspection.notes)


def _transport_lines(counts: "Multiplex") -> list[str]:
    from farend.comparison.summary import describe_transport

    lines = [f"Transport: {describe_transport(counts)}."]
    for one in counts.pids:
        errors = [f"{name.replace('_', ' ')} {n}" for name, n in one if n and "errors" in name]
        if errors:
            lines.append(f"  PID {one.pid:#x}: {one.packets} packets; {', '.join(errors)}")
    return lines


def _row(name: str, pooled: "Pooled") -> str:
    mcea = "n/a" if pooled.mcea is None else f"{100 * pooled.mcea:.2f} %"
    figures = f"{pooled.flats:>16.1f}{mcea:>10}{pooled.axis_ratio:>13.2f}"
    return f"{name:<10}{pooled.frame_count:>7}{figures}"
