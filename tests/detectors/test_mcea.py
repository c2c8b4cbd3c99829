import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy import fft

from benchmarks.detectors.coder import code, search_motion
from benchmarks.detectors.material import fixed_quantiser, pictures, read_frames, through_codec
from benchmarks.detectors.mcea import FRAME, PAPER_CORRELATIONS, measure
from benchmarks.detectors.mcea_method import PRINTED, as_the_probe_does, with_true_residuals
from farend.lab.encode import write_clip
from farend.lab.scene import Scene
from farend_probe.families.detectors.coding import Coding, MotionField, read_coding
from farend_probe.families.detectors.extractor import (
    Detected,
    Detectors,
    needs_motion_vectors,
    parse_detectors,
    pool,
)
from farend_probe.families.detectors.mcea import MceaMeter
from farend_probe.families.detectors.prediction import split_energies
from farend_shared.errors import UsageError
from farend_shared.families.detectors import Detection

FRAMES = list(Scene(176, 144).frames(0.5))


def mcea_of(decoded):
    detectors = Detectors(["mcea"])
    return [detectors.measure(picture).mcea for picture in decoded]


def ac_energy(block):
    return (fft.dctn(block.astype(float), norm="ortho").ravel()[1:] ** 2).sum()


def block_at(luma, row, column):
    return luma[8 * row : 8 * row + 8, 8 * column : 8 * column + 8]


def prediction(previous, row, column, vector):
    """MPEG's half-pixel prediction, and the share of it that each grid block gives."""
    y, x = 16 * row + vector[1], 16 * column + vector[0]
    starts = itertools.product((y // 2, (y + 1) // 2), (x // 2, (x + 1) // 2))
    windows = [np.ix_(range(top, top + 8), range(left, left + 8)) for top, left in starts]
    cells = np.arange(previous.size // 64).reshape(-1, previous.shape[1] // 8)
    owners = np.kron(cells, np.ones((8, 8), int))
    counts = sum(np.bincount(owners[each].ravel(), minlength=cells.size) for each in windows)
    predicted = (sum(previous[each].astype(int) for each in windows) + 2) // 4
    return predicted, (counts / 256).reshape(cells.shape)


def test_the_meter_follows_the_papers_equations():
    random, shape = np.random.default_rng(0), (6, 7)
    previous, carried, meter = FRAMES[0].y[:48, :56], np.zeros(shape), MceaMeter()
    meter.measure(Coding(previous, "I"))
    for _ in range(4):
        predicted = np.pad(random.random((4, 5)) < 0.9, 1)
        vectors = random.integers(-9, 10, (*shape, 2), np.int32)
        vectors[2] = 0
        energies = np.reshape(
            [ac_energy(block_at(previous, *at)) for at in np.ndindex(shape)], shape
        )
        luma, artifact = previous.copy(), np.zeros(shape)
        for at in zip(*np.nonzero(predicted), strict=True):
            p, weights = prediction(previous, *at, vectors[at])
            c = random.integers(-4, 5, (8, 8)) * (random.random() < 0.4)
            block_at(luma, *at)[:] = p + c
            estimate, residual = (weights * energies).sum(), ac_energy(c)
            added = ac_energy(p) - estimate
            if not (vectors[at].any() or c.any()):
                artifact[at] = carried[at]
            elif not (residual > added and residual > ac_energy(p + c) - estimate):
                artifact[at] = added - residual + (weights * carried).sum()
        total = sum(ac_energy(block_at(luma, *at)) for at in np.ndindex(shape))
        measured = meter.measure(Coding(luma, "P", MotionField(predicted, vectors, 2)))
        assert measured == pytest.approx(artifact.sum() / total)
        assert measured > 0
        previous, carried = luma, artifact


@pytest.mark.parametrize(
    ("codec", "options"),
    [
        ("h263p", {}),
        ("mpeg1video", {}),
        ("mpeg2video", {"bf": "2"}),
        ("mpeg4", {"flags": "+mv4"}),
    ],
)
def test_half_pixel_predictions_are_rebuilt_exactly(codec, options):
    # So coarse a quantiser leaves most blocks without a residual. A step of it is far above 100.
    codings = map(read_coding, through_codec(FRAMES, codec, fixed_quantiser(31) | options))
    anchors = [coding for coding in codings if coding.type != "B"]
    pairs = [(before, now) for before, now in itertools.pairwise(anchors) if now.motion]
    assert len(pairs) >= 3
    for before, now in pairs:
        split = split_energies(now.luma.copy(), before.luma.copy(), now.motion)
        residuals = split.residual[now.motion.predicted]
        assert (now.motion.vectors % 2).any()
        assert (residuals == 0).mean() > 0.6
        assert ((residuals > 0) & (residuals < 100)).mean() < 0.02


@pytest.mark.parametrize("quantiser", [0, 6, 22])
def test_the_rebuilt_prediction_gives_what_true_residuals_do(quantiser):
    lumas = [frame.y for frame in FRAMES[:5]]
    coded = list(code(lumas, search_motion(lumas), quantiser))
    assert (coded[-1].luma == lumas[-1]).all() == (quantiser == 0)
    assert (coded[-1].motion.vectors % 2).any()
    true = with_true_residuals(coded)[PRINTED]
    assert as_the_probe_does(coded) == pytest.approx(true, rel=0.02)
    assert true > 0.1  # Even with nothing lost: the method takes moving texture for the artifact.


def test_the_artifact_grows_with_distance_from_the_i_picture():
    assert 0 < measure(FRAMES, 22, 1)[0] < measure(FRAMES, 22, 14)[0]


@pytest.mark.slow
@pytest.mark.parametrize("name", PAPER_CORRELATIONS)
def test_the_artifact_grows_with_distance_in_the_papers_clips(corpus, name):
    frames = read_frames(corpus / "footage" / name, FRAME + 1)
    for quantiser in (14, 22, 30):
        assert measure(frames, quantiser, 1)[0] < measure(frames, quantiser, 14)[0]


def test_i_pictures_are_clean_and_b_pictures_unmeasured():
    decoded = through_codec(FRAMES, "mpeg2video", fixed_quantiser(20) | {"g": "6", "bf": "2"})
    by_type = {"I": [], "P": [], "B": []}
    for picture, mcea in list(zip(decoded, mcea_of(decoded), strict=True))[1:-1]:
        by_type[read_coding(picture).type].append(mcea)
    assert set(by_type["I"]) == {0}
    assert set(by_type["B"]) == {None}
    assert min(by_type["P"]) > 0


def test_a_codec_without_vectors_is_null_not_zero(tmp_path):
    options = {"g": "4", "deadline": "realtime"}
    path = write_clip(tmp_path / "a.webm", FRAMES, codec="libvpx-vp9", crf=40, options=options)
    assert mcea_of(pictures(path)) == [None] * len(FRAMES)


def test_no_picture_is_predicted_across_shed_pictures_or_a_change_of_size():
    decoded = through_codec(FRAMES, "h263p", fixed_quantiser(20))
    smaller = through_codec(Scene(128, 96).frames(0.2), "h263p", fixed_quantiser(20))
    stream = [*decoded[:2], replace(decoded[5], shed_before=3), decoded[6], *smaller[1:3]]
    assert [value is None for value in mcea_of(stream)] == [True, False] * 3


def test_pooling_passes_over_what_is_unknown():
    assert pool([]) == Detection()
    assert pool([Detected(2, None), Detected(4, 0.25)]) == Detection(flats=3, mcea=0.25)


def test_detectors_are_named_as_people_type_them():
    assert parse_detectors(" MCEA, flats,flats") == ("flats", "mcea")
    assert parse_detectors("") == parse_detectors("none") == ()
    assert not needs_motion_vectors(["flats"])
    with pytest.raises(UsageError, match="'flat' is not a detector"):
        parse_detectors("flat")
