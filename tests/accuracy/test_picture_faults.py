"""Each fault of the picture gets its own name, and what resembles it in a healthy chain none."""

from itertools import count

import numpy as np
import pytest

import farend
from farend.lab.encode import write_clip
from farend.lab.scene import Planes, Scene
from farend_shared.budget import share
from farend_shared.families.edges import Edge
from farend_shared.families.picture import PICTURE, full_layers
from farend_shared.video import VideoFormat
from tests.media.clips import LOSSLESS, convert

SECONDS, RATE = 3, 20
CODED = "-c:v libx264 -preset ultrafast -crf 24"
TAGS = "setsar=1,setparams=colorspace=bt709:range=tv"
GAMMA = "lutyuv=y=16+219*pow(max(val-16\\,0)/219\\,{})"
BLOCK = "drawbox=70:24:32:32:magenta:fill"
TO_BT601 = "scale=in_color_matrix=bt709:out_color_matrix=smpte170m:flags=accurate_rnd"
FROM_BT709 = "zscale=min=bt709:pin=bt709:tin=bt709"
INTERLACE = "interlace=scan=tff:lowpass=0"
FIELDS = " -flags +ildct+ilme"


class Chains:
    def __init__(self, folder):
        self._folder, self._names = folder, count()
        scene = Scene(256, 192, rate=RATE).frames(SECONDS)
        self.plain = write_clip(folder / "plain.mkv", scene, rate=RATE)
        self.source = self.through(TAGS, self.plain, LOSSLESS)
        self.control = self.compare("null")

    def through(self, filters, source, codec=CODED):
        return convert(source, self._folder / f"{next(self._names)}.mp4", f"-vf {filters} {codec}")

    def compare(self, filters, bandwidth="10k", source=None, codec=CODED):
        source = source or self.source
        return farend.compare(source, self.through(filters, source, codec), bandwidth=bandwidth)


@pytest.fixture(scope="module")
def chains(tmp_path_factory):
    return Chains(tmp_path_factory.mktemp("picture-faults"))


def events(report):
    return sorted((event.kind, event.start_s, event.end_s) for event in report.events)


def throughout(*kinds):
    return [(kind, 0, SECONDS) for kind in sorted(kinds)]


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("filters", "bandwidth", "kind", "word"),
    [
        ("shuffleplanes=0:2:1", "10k", "colour_fault", "swapped"),
        ("hue=s=0", "2.4k", "colour_fault", "grey"),
        slow("hue=h=180", "64k", "colour_fault", "inverted"),
        slow("hue=h=70", "10k", "colour_fault", "shifted"),
        ("setparams=colorspace=smpte170m", "64k", "colour_fault", "matrix"),
        ("lutyuv=y=16+val*219/255", "2.4k", "level_fault", "washed out"),
        slow("lutyuv=y=(val-16)*255/219", "10k", "level_fault", "crushed"),
        (GAMMA.format(1.4), "10k", "level_fault", "gamma"),
        slow(GAMMA.format(0.7), "64k", "level_fault", "too light"),
        ("setsar=3/4", "2.4k", "aspect_fault", "squeezed to 75%"),
        slow("scale=256:144,setsar=1", "10k", "aspect_fault", "stretched to 133%"),
    ],
)
def test_a_fault_is_one_named_event_and_not_damage(chains, filters, bandwidth, kind, word):
    report = chains.compare(filters, bandwidth)
    assert events(report) == throughout(kind)
    assert [note for note in report.notes if word in note]
    assert report.causes.local_damage < 2
    assert report.cause == "colour" or kind != "colour_fault"


@pytest.mark.parametrize(
    ("filters", "kind"),
    [(GAMMA.format(1.4), "level_fault"), slow("shuffleplanes=0:2:1", "colour_fault")],
)
def test_damage_on_top_of_a_fault_is_still_seen(chains, filters, kind):
    report = chains.compare(f"{filters},{BLOCK}", "64k")
    assert events(report) == throughout(kind, "picture_damage")


@pytest.mark.parametrize("filters", [GAMMA.format(1.5), slow("hue=s=0")])
def test_a_fault_that_begins_late_in_a_second_is_not_damage(chains, filters):
    report = chains.compare(f"{filters}:enable=gte(t\\,1.8)", "64k")
    ((kind, start_s, end_s),) = events(report)
    assert kind != "picture_damage" and start_s >= 1 and end_s == SECONDS


def test_a_fault_outlasts_a_shot_that_does_not_show_it(chains):
    source = chains.through("hue=s=0:enable=between(t\\,1\\,1.99)", chains.source, LOSSLESS)
    assert events(chains.compare("hue=s=0", source=source)) == throughout("colour_fault")


@pytest.mark.parametrize(
    ("filters", "side"),
    [
        ("drawbox=0:ih-2:iw:2:0x008700:fill", "bottom"),
        slow("drawbox=0:0:2:ih:magenta:fill", "left"),
        slow("drawbox=iw-6:0:6:ih:white:fill", "right"),
        slow("drawbox=0:0:iw:4:red:fill", "top"),
        ("pad=iw:ih+8:0:0:0x008700", "bottom"),
        ("fillborders=bottom=16:mode=smear", "bottom"),
    ],
)
def test_damage_in_the_border_is_seen_and_placed(chains, filters, side):
    report = chains.compare(filters)
    assert events(report) == throughout("picture_damage")
    assert report.score < chains.control.score - 3
    assert getattr(report.worst_region, side) in (0, 1)


@pytest.mark.parametrize(
    "filters",
    [
        "fillborders=8:8:2:4:fixed:black",
        "pad=340:192:42:0",
        slow("crop=250:188:0:4,pad=256:192:6:0"),
        slow("crop=244:184,scale=256:192"),
        "scale=176:144",
        slow("setsar=45/44"),
        "scale=256:144,setsar=0",
        slow("lutyuv=y=val*0.92+8"),
        slow(f"{TO_BT601},setparams=colorspace=smpte170m"),
    ],
)
def test_a_healthy_chain_raises_nothing(chains, filters):
    report = chains.compare(filters)
    assert report.state == "locked" and events(report) == []


@pytest.mark.slow
def test_grain_that_coding_removes_from_a_plain_edge_is_not_damage(chains):
    sky = "drawbox=0:0:iw:48:0x80a0e0:fill"
    source = chains.through(f"{sky},noise=c0s=20:c0f=t", chains.source, LOSSLESS)
    report = farend.compare(source, chains.through(sky, chains.source), bandwidth="10k")
    assert report.score is not None and events(report) == []


@pytest.mark.slow
def test_a_line_that_scaling_moves_between_strips_is_not_damage(chains):
    marks = "drawbox=0:0:40:ih:gray:fill,"
    marks += "drawbox=2:0:6:ih:white:fill,drawbox=12:0:12:ih:0x909090:fill"
    source = chains.through(marks, chains.source, LOSSLESS)
    report = chains.compare("scale=176:132", source=source)
    assert report.score is not None and events(report) == []


@pytest.mark.slow
def test_a_crop_is_no_fault_of_aspect(chains):
    assert "aspect_fault" not in {event.kind for event in chains.compare("crop=192:192").events}


@pytest.mark.slow
def test_a_change_of_aspect_in_mid_stream_is_followed_at_both_ends(chains, tmp_path):
    def stream(name, *aspects):
        parts = (
            convert(chains.source, tmp_path / f"{name}{n}.h264", f"-vf {cut},setsar={a} {CODED}")
            for n, (cut, a) in enumerate(zip(("trim=0:1", "trim=1"), aspects, strict=True))
        )
        (path := tmp_path / f"{name}.h264").write_bytes(b"".join(p.read_bytes() for p in parts))
        return path

    steady, switched = stream("steady", "1", "1"), stream("switched", "1", "4/3")
    assert events(farend.compare(switched, switched)) == []
    for ends in ((steady, switched), (switched, steady)):
        assert events(farend.compare(*ends)) == [("aspect_fault", 1, SECONDS)]


@pytest.mark.slow
@pytest.mark.parametrize("rate", [24, 17])
def test_a_rate_conversion_by_blending_locks_and_raises_nothing(chains, rate):
    report = chains.compare(f"framerate={rate}")
    assert (report.state, events(report)) == ("locked", [])
    assert report.period.measured_seconds == SECONDS


@pytest.mark.slow
def test_untagged_hd_is_taken_for_bt709(chains):
    source = chains.through("scale=1280:96", chains.plain, LOSSLESS)
    converted = chains.compare(f"{TO_BT601},setparams=colorspace=smpte170m", source=source)
    assert events(converted) == []
    assert converted.score > chains.compare("null", source=source).score - 3


@pytest.mark.slow
def test_converted_primaries_between_hd_and_sd_cost_little_and_hide_no_fault(chains):
    to_sd = f"{FROM_BT709}:m=smpte170m:p=smpte170m:t=bt709"
    converted = chains.compare(to_sd)
    assert events(converted) == [] and converted.score > chains.control.score - 3
    assert events(chains.compare(f"{to_sd},shuffleplanes=0:2:1")) == throughout("colour_fault")


@pytest.mark.slow
@pytest.mark.parametrize("transfer", ["smpte2084", "arib-std-b67", "bt709"])
def test_tone_and_gamut_mapping_are_no_fault(chains, transfer):
    wide = f"{FROM_BT709}:m=bt2020nc:p=bt2020:t={transfer}:npl=203,format=yuv420p10le"
    source = chains.through(wide, chains.source, LOSSLESS)
    for ends in ((source, chains.source), (chains.source, source)):
        report = farend.compare(*ends, bandwidth="10k")
        assert report.score > 80 and events(report) == []
        assert report.calibration.gain is None
        assert [note for note in report.notes if "tones and colours are not judged" in note]


@pytest.mark.slow
def test_scaled_lettering_on_an_empty_picture_is_not_damage(chains, tmp_path):
    lettering = np.full((400, 256), 40, np.uint8)
    lettering[::9, 90:160] = lettering[:, 90:160:7] = 235
    lettering[np.random.default_rng(0).random(100).repeat(4) < 0.6] = lettering[:150] = 40
    neutral = np.full((96, 128), 128, np.uint8)
    tops = np.cumsum(np.random.default_rng(1).integers(1, 5, SECONDS * RATE))
    rolling = [Planes(lettering[top : top + 192], neutral, neutral) for top in tops]
    source = write_clip(tmp_path / "credits.mkv", rolling, rate=RATE)
    report = chains.compare("scale=170:128", "64k", source)
    assert report.score is not None and report.source_format.scan == "progressive"
    assert "picture_damage" not in {event.kind for event in report.events}


@pytest.fixture(scope="module")
def interlaced(chains):
    source = chains.through(INTERLACE, chains.source, LOSSLESS + FIELDS)
    return lambda filters, flags=FIELDS: chains.compare(filters, "10k", source, CODED + flags)


@pytest.fixture(scope="module")
def control(interlaced):
    return interlaced("null").score


@pytest.mark.parametrize("harm", ["gblur=sigma=3", slow("noise=c0s=50:c0f=t")])
def test_damage_in_the_second_field_costs_about_half_as_much(interlaced, control, harm):
    second = f"split[a][b];[b]crop=iw:ih/2:0:ih/2,{harm}[c];[a][c]overlay=0:H/2"
    one, both = (
        control - interlaced(f"il=l=d:c=d,{part},il=l=i:c=i,setfield=tff").score
        for part in (second, harm)
    )
    assert one > 15 and 0.3 < one / both < 0.7


@pytest.mark.parametrize(("filters", "flags"), [("yadif", ""), slow("yadif,setfield=tff", FIELDS)])
def test_a_deinterlacer_may_discard_the_second_field(interlaced, control, filters, flags):
    assert interlaced(filters, flags).score > control - 3


@pytest.mark.parametrize("rate", [23_976, 24_000, 25_000, 29_970, 30_000, 50_000, 59_940])
def test_the_new_families_take_no_sketches_from_progressive_video(rate):
    video = VideoFormat(width=1920, height=1080, frames_per_1000_s=rate)
    assert share(video)[PICTURE] == full_layers(video)


def test_any_bytes_are_an_edge_that_packs_to_them_again():
    for packed in np.random.default_rng(0).integers(0, 256, (50, 4), np.uint8):
        assert Edge.unpack(packed.tobytes()).pack() == packed.tobytes()
