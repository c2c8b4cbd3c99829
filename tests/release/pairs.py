"""Ten clips of the corpus, each with a chain of its own."""

import hashlib
import shlex
from typing import NamedTuple

from tests.release.released import ffmpeg

BUDGETS_BPS = {"10k": 10_000, "64k": 64_000}
X264 = "-c:v libx264 -preset veryfast -x264-params cpu-independent=1"
MPEG2 = "-c:v mpeg2video -dct int -idct simple -g 12 -bf 2"
SECONDS = 5


class Pair(NamedTuple):
    clip: str
    chain: str
    """FFmpeg's options from the reference to the output."""
    preparation: str = "null"
    """FFmpeg's filters from the clip to the reference."""

    def write(self, corpus, folder):
        """The reference and the output."""
        clip = shlex.quote(str(corpus / "footage" / self.clip))
        reference = ffmpeg(
            f"-i {clip} -t {SECONDS} -vf {self.preparation} -pix_fmt yuv420p",
            folder / "reference.y4m",
        )
        output = ffmpeg(f"-i {shlex.quote(str(reference))} {self.chain}", folder / "output.mkv")
        return reference, output


PAIRS = {
    "x264-light": Pair("akiyo_cif.mp4", f"{X264} -crf 20"),
    "x264-heavy": Pair("foreman_cif.mp4", f"{X264} -crf 40"),
    "mpeg2": Pair("mobile_cif.mp4", f"{MPEG2} -q:v 14"),
    "scaled": Pair("highway_540p25.mp4", f"-vf scale=480:270 {X264} -crf 28", "scale=640:360"),
    "shifted": Pair("tempete_cif.mp4", f"-vf crop=348:286:0:0,pad=352:288:4:2 {X264} -crf 27"),
    "gain": Pair("flower_cif.mp4", f"-vf lutyuv=y=val*0.9+10 {X264} -crf 31"),
    "delayed": Pair(
        "bikes_272p25.mp4", f"-vf trim=start_frame=17,setpts=PTS-STARTPTS {X264} -crf 33"
    ),
    "interlaced": Pair(
        "soccer_576i_derived.mp4",
        f"{MPEG2} -flags +ildct+ilme -q:v 8",
        "crop=352:288:184:144,setfield=tff",
    ),
    "freeze": Pair(
        "coastguard_cif.avi",
        f"-vf 'select=not(between(t\\,2\\,3.2)),fps=source_fps' {X264} -crf 29",
    ),
    "black": Pair(
        "tears_of_steel_332p24.webm",
        f"-vf \"lutyuv=16:128:128:enable='between(t,2,3.2)'\" {X264} -crf 25",
    ),
}


def digests(files):
    return [hashlib.sha256(file.read_bytes()).hexdigest()[:16] for file in files]
