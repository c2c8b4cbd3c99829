"""Small generated video that moves all the time."""

from tests.release.released import ffmpeg

RATE = 25
SECONDS = 12


def write_source(folder, seconds):
    # The pan wanders, so that no two seconds are alike.
    pan = "crop=176:144:'72+40*sin(t*1.1)+30*sin(t*2.7)':'48+25*sin(t*1.7)+20*sin(t*0.6)'"
    return ffmpeg(f'-f lavfi -i testsrc2=320x240:{RATE}:{seconds} -vf "{pan}"', folder / "in.y4m")


def write_output(source, filters="null"):
    """A plainly damaged copy, decoded again so that it can be piped in frame by frame."""
    encode = ffmpeg(
        f'-i "{source}" -vf "{filters}" -c:v libx264 -crf 33', source.with_suffix(".ts")
    )
    return ffmpeg(f'-i "{encode}"', source.with_name("out.y4m"))
