"""`farend pattern`: test patterns for a chain that is out of service."""

import os
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from farend_shared.errors import UsageError

_MAX_FRAMES = 100_000_000

app = typer.Typer(help="Generate a test pattern.", add_completion=False, rich_markup_mode=None)


def _option(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text)


@app.command()
def wheel(
    file: Annotated[
        str,
        typer.Argument(
            help="A .y4m or .yuv file; .mkv, .mp4, .mov or .ts for lossless H.264; "
            "or - for YUV4MPEG2 on stdout."
        ),
    ],
    frames: Annotated[int, _option("COUNT", "The length of the clip.")] = 20,
    size: Annotated[str, _option("WxH", "The picture's size.")] = "720x486",
    rate: Annotated[str, _option("FPS", "Frames a second.")] = "30",
    interlaced: Annotated[
        bool, typer.Option("--interlaced/--progressive", help="Interlaced is top field first.")
    ] = False,
    background: Annotated[
        str, _option("LUMA[,LUMA]", "A constant level, or a ramp from first frame to last.")
    ] = "19,235",
    wheels: Annotated[int, _option("COUNT", "Wheels, side by side.")] = 1,
    paddles: Annotated[int, _option("COUNT", "Paddles on each wheel.")] = 3,
    colours: Annotated[
        str, typer.Option("--colours", "--colors", metavar="LIST", help="Names or RRGGBB.")
    ] = "green,blue,red",
    paddle_size: Annotated[
        str | None, _option("DEGREES", "By default, half the wheel shared out: 60 for 3 paddles.")
    ] = None,
    paddle_positions: Annotated[
        str | None, _option("DEGREES", "Where each paddle starts. By default, evenly spaced.")
    ] = None,
    radius: Annotated[str, _option("PIXELS", "The wheels' radius.")] = "200",
    rotation: Annotated[str, _option("DEGREES", "Counterclockwise turn in a frame.")] = "10",
    translation: Annotated[str, _option("X,Y", "Pixels right and down in a frame.")] = "10,0",
    blur: Annotated[bool, typer.Option(help="Motion blur.")] = True,
) -> None:
    """NIST's spinning wheel, which defeats an encoder's motion search.

    Colours and sizes may be lists, with commas, whose values go to the paddles in turn. Radius,
    rotation and translation may be lists for the wheels.
    """
    from farend.lab.wheel import (
        WheelClip,
        parse_background,
        parse_frame_rate,
        parse_paddles,
        parse_size,
        parse_wheels,
        write_uncompressed,
        write_wheel,
    )

    if not 1 <= frames <= _MAX_FRAMES:
        raise UsageError(f"--frames must be 1 to {_MAX_FRAMES}")
    width, height = parse_size(size)
    blades = parse_paddles(paddles, colours, paddle_size, paddle_positions)
    clip = WheelClip(
        frames=frames,
        width=width,
        height=height,
        rate=parse_frame_rate(rate),
        interlaced=interlaced,
        background=parse_background(background),
        wheels=parse_wheels(wheels, blades, radius, rotation, translation),
        blur=blur,
    )
    if file != "-":
        write_wheel(clip, Path(file))
        return
    if sys.stdout.isatty():
        raise UsageError("stdout is a terminal: pipe the video to a program, or name a file")
    try:
        write_uncompressed(clip, sys.stdout.buffer)
    except BrokenPipeError:
        # The reader has had enough. Leave Python nothing that would fail to flush at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
