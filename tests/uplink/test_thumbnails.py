"""Thumbnails at the probes: what they may take of a link, and which frame they show."""

from collections import Counter
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np
import pytest

from farend.link_simulator import Conditions, Outage, RateChange
from farend_collector import Collector
from farend_probe.media import Scaler, open_source
from farend_probe.media.webp import WebpEncoder, reduced
from farend_probe.picture import Picture
from farend_probe.pipeline.input import run_input_probe
from farend_probe.pipeline.output import OutputOptions, OutputProbe
from farend_probe.pipeline.thumbnails import InputThumbnails, OutputThumbnails
from farend_probe.uplink import DirectTransport, Uplink
from farend_probe.uplink.thumbnails import ThumbnailQueue
from farend_shared.profiles import PROFILES
from farend_shared.protocol import Thumbnail
from farend_shared.thumbnails import allowance, check_image
from farend_shared.video import Matrix, VideoFormat
from tests.pictures import decoded
from tests.uplink.rig import make_clips
from tests.uplink.simulation import PERFECT, Simulation, busiest_bps


@dataclass
class WithPictures(Simulation):
    """Offers a picture of the largest size whenever one is due."""

    offered: int = -1

    def _produce(self):
        super()._produce()
        interval_s, _, size = allowance(self.budget_bps)
        if (t_s := self.produced // interval_s * interval_s) > self.offered:
            self.offered = t_s
            label = {"clock_ms": 1000 * t_s, "index": t_s, "frame": 30 * t_s, "input_run": 2**31}
            self.talk.thumbnails.add(Thumbnail(**label, size=size), bytes(size), wanted=False)

    @property
    def pieces(self):
        return [batch for batch in self.batches if batch.thumbnail]

    @property
    def delivered(self):
        pieces = (batch.thumbnail for batch in self.pieces)
        return [one.index for one in pieces if one.offset + len(one.data) == one.size]


@pytest.mark.parametrize("point", [None, "output"])
@pytest.mark.parametrize("profile", PROFILES[:7], ids=lambda profile: profile.name)
def test_pictures_keep_their_pace_within_the_budget_and_displace_nothing(profile, point):
    interval_s = allowance(profile.budget_bps).interval_s
    until_s = max(interval_s + 70 if interval_s > 15 else 3 * interval_s, 30)
    run, bare = (
        kind(profile.budget_bps, PERFECT, point).run(until_s) for kind in (WithPictures, Simulation)
    )

    assert max(busiest_bps(run.sent), busiest_bps(run.received)) <= profile.budget_bps
    # At 4.8k a window holds four requests of 3 s each, and an input's features fill it.
    if (profile.name, point) != ("4.8k", None):
        assert len(run.delivered) >= max(2, until_s // interval_s - 1)
        assert {then - first for first, then in pairwise(run.delivered)} == {interval_s}
    assert {arrival.layers for arrival in run.seconds.values()} == {run.layers}
    assert len(run.seconds) >= len(bare.seconds) - max(1, profile.interval_s)
    late_s, bare_late_s = (max(a.late_s for a in one.seconds.values()) for one in (run, bare))
    assert late_s <= bare_late_s + 0.1


@pytest.mark.parametrize("budget_bps", [10_000, 64_000])
def test_pictures_wait_until_a_backlog_has_gone(budget_bps):
    link = Conditions(outages=(Outage(10, 20),))
    run, bare = (kind(budget_bps, link).run(260) for kind in (WithPictures, Simulation))

    assert busiest_bps(run.sent) <= budget_bps
    assert not any(batch.status.backlog for batch in run.pieces)
    assert run.seconds[25].late_s <= bare.seconds[25].late_s + 2
    assert run.delivered[-1] >= 180


def test_a_weak_link_carries_no_pictures():
    run = WithPictures(64_000, Conditions(changes=(RateChange(10, 30_000),))).run(60)

    assert run.seconds[50].layers < run.layers
    assert max(batch.status.clock_ms for batch in run.pieces) < 20_000


def test_a_picture_that_was_asked_for_goes_first_and_is_asked_for_once():
    run = WithPictures(10_000).run(10)
    queue = run.talk.thumbnails
    queue.ask(7)
    queue.ask(7)
    assert queue.take_asked() == [7]
    label = Thumbnail(clock_ms=7000, size=500, index=7, frame=210, input_run=None)
    queue.add(label, bytes(500), wanted=True)
    queue.ask(7)
    assert queue.take_asked() == []
    pieces = []
    while piece := queue.piece(300):
        queue.acknowledge(piece)
        pieces.append(piece)
    assert [piece.index for piece in pieces[:3]] == [7, 7, 0]
    assert pieces[2].offset > 0


def test_in_a_storm_of_alarms_each_picture_that_is_begun_is_finished():
    queue, sent = ThumbnailQueue(), Counter()
    for t_s in range(50):
        label = Thumbnail(clock_ms=1000 * t_s, size=1000, index=t_s, frame=0, input_run=None)
        queue.add(label, bytes(1000), wanted=True)
        queue.acknowledge(piece := queue.piece(200))
        sent[piece.index] += len(piece.data)
    *earlier, _ = sent.values()
    assert set(earlier) == {1000}
    assert max(sent) > 40


def picture(width, height, planes, **video):
    shapes = [(height, width), *[((height + 1) // 2, (width + 1) // 2)] * 2]
    made = (np.broadcast_to(np.uint8(p), s).copy() for p, s in zip(planes, shapes, strict=True))
    return Picture(
        *made, VideoFormat(width=width, height=height, frames_per_1000_s=25_000, **video), 0
    )


@pytest.mark.parametrize(
    ("width", "height", "video", "size"),
    [
        (1920, 1080, {}, (320, 180)),
        (720, 576, {"pixel_aspect": 64 / 45, "scan": 1}, (320, 180)),
        (1080, 1920, {}, (180, 320)),
        (177, 145, {}, (178, 144)),
        (8192, 48, {}, (1024, 48)),
    ],
)
def test_a_thumbnail_has_the_shape_that_a_screen_would_show(width, height, video, size):
    small = reduced(picture(width, height, (100, 128, 128), **video), 320, Scaler())
    image = WebpEncoder().encode(small, 3800)
    check_image(image)
    assert decoded(image).shape[1::-1] == pytest.approx(size, abs=2)


@pytest.mark.parametrize(
    ("matrix", "green"), [(Matrix.BT709, (173, 42, 26)), (Matrix.BT601, (145, 54, 34))]
)
def test_a_thumbnail_has_the_same_colours_from_either_matrix(matrix, green):
    small = reduced(picture(1280, 720, green, matrix=matrix), 320, Scaler())
    colour = decoded(WebpEncoder().encode(small, 3800)).mean(axis=(0, 1))
    assert colour == pytest.approx([0, 255, 0], abs=4)


def test_noise_is_made_to_fit():
    noise = np.random.default_rng(1).integers(16, 235, (180, 320))
    small = reduced(picture(320, 180, (noise, 128, 128)), 320, Scaler())
    image = WebpEncoder().encode(small, 1500)
    check_image(image)
    assert len(image) <= 1500


class Recorder:
    """A link that asks for every second's picture, and keeps all that it is given."""

    started_s = 0.0

    def __init__(self):
        self.sent = {}

    def send_thumbnail(self, label, image, *, wanted=False):
        self.sent[label.index] = label.frame, image

    def wanted_seconds(self):
        return [t_s for t_s in range(20) if self.sent.get(t_s, [None])[0] is None]


def test_both_ends_picture_the_same_source_frame(tmp_path):
    clips = make_clips(tmp_path, 10, delay_frames=7)
    near, far = Recorder(), Recorder()
    with Collector.temporary() as collector:
        connect = partial(Uplink, channel="news", budget_bps=24_000, live=False)
        with (
            open_source(str(clips[0])) as source,
            connect(DirectTransport(collector.exchange), point=None) as link,
        ):
            thumbnails = InputThumbnails(near, 24_000, live=False)
            run_input_probe(source, link, live=False, budget_bps=24_000, thumbnails=thumbnails)
        with (
            open_source(str(clips[1])) as source,
            connect(DirectTransport(collector.exchange), point="output") as link,
        ):
            thumbnails = OutputThumbnails(far, 24_000, live=False)
            OutputProbe(source, link, OutputOptions(False, 24_000, thumbnails=thumbnails)).run()

    assert [frame for frame, _ in near.sent.values()] == list(range(12, 250, 25))
    with open_source(str(clips[0])) as source:
        lumas = np.array([one.y for one in source], float)
    for t_s in range(6, 9):
        frame, image = far.sent[t_s]
        errors = np.abs(lumas - decoded(image, "yuv420p")[:144]).mean(axis=(1, 2))
        assert frame == near.sent[t_s][0] == errors.argmin()
