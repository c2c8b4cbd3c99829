"""The parts of a fingerprint, each against a plain statement of it."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from farend_probe.alignment.viterbi import motion
from farend_probe.fingerprint.coding import read_fingerprint, write_fingerprint
from farend_probe.fingerprint.geometry import Geometry
from farend_probe.fingerprint.reduction import CELLS, cell_edges, reduce_picture
from farend_probe.fingerprint.signature import cells_of, spectra
from farend_shared.errors import ProtocolError
from farend_shared.families.fingerprint import FINGERPRINT, FINGERPRINT_LAYERS
from farend_shared.video import VideoFormat
from tests.calibration.conftest import generated


def cell_weights(side):
    half = np.searchsorted(np.arange(2 * CELLS + 1) * side // (2 * CELLS), range(side), "right") - 1
    weights = np.zeros((CELLS, side))
    np.add.at(weights, (half // 2, range(side)), 3)
    np.add.at(weights, (np.clip(half // 2 + half % 2 * 2 - 1, 0, CELLS - 1), range(side)), 1)
    return weights


@pytest.mark.parametrize("shape", [(48, 48), (49, 51), (288, 352), (1081, 1922)])
def test_a_survey_is_the_means_of_cells_rows_and_columns(shape):
    luma = np.random.default_rng(0).integers(0, 256, (shape[0], shape[1] + 9), np.uint8)[:, 9:]
    down, across = (cell_weights(side) for side in shape)
    seen = reduce_picture(luma)
    cells = down @ luma @ across.T / np.outer(down.sum(axis=1), across.sum(axis=1))
    np.testing.assert_allclose(seen.cells + 16, cells, atol=1e-3)
    np.testing.assert_allclose(seen.columns + 16, luma.mean(axis=0), atol=1e-3)
    np.testing.assert_allclose(seen.rows + 16, luma.mean(axis=1), atol=1e-3)
    np.testing.assert_allclose(np.diff(cell_edges(shape[0])), down.sum(axis=1) / 4)


def test_motion_is_each_signature_less_a_running_mean():
    signatures = np.random.default_rng(0).normal(size=(20, 3)).astype(np.float32)
    weights = np.tril(0.3 * 0.7 ** np.subtract.outer(range(20), range(1, 21)).astype(float), -1)
    found = motion(signatures, np.zeros(3, np.float32), 0.3)
    np.testing.assert_allclose(found, signatures - weights @ signatures, atol=1e-5)


REDUCED = [reduce_picture(one.y) for one in generated(120, rate=120, size=(160, 120))]


@settings(max_examples=25, derandomize=True, deadline=None, database=None)
@given(frames=st.integers(1, 120), layers=st.integers(1, len(FINGERPRINT_LAYERS)))
def test_a_fingerprint_has_its_stated_size_and_gives_back_what_went_in(frames, layers):
    video = VideoFormat(width=160, height=120, frames_per_1000_s=30_000)
    times_s = 7 + np.arange(frames) / frames
    fingerprint = write_fingerprint(video, 7, 500, REDUCED[:frames], times_s, layers)
    assert [len(layer) for layer in fingerprint.layers_of(FINGERPRINT)] == [
        FINGERPRINT_LAYERS[n].size(frames) for n in range(layers)
    ]
    assert fingerprint.layers_of(FINGERPRINT)[:1] == write_fingerprint(
        video, 7, 500, REDUCED[:frames], times_s, 1
    ).layers_of(FINGERPRINT)
    second = read_fingerprint(video, fingerprint)
    plain = Geometry.plain((160, 120), video)
    true = spectra(cells_of(REDUCED[:frames]), (160, 120), plain, video).signatures
    steps = np.abs(np.diff(true, axis=0)).max(initial=0)
    allowed = 0.01 + steps * (0.2 if frames <= FINGERPRINT_LAYERS[0].most_frames else 2)
    assert np.abs(second.signatures - true[:, : second.signatures.shape[1]]).max() < allowed
    np.testing.assert_allclose(second.times_s, times_s, atol=0.2 / 30)


def test_a_fingerprint_of_the_wrong_size_is_refused():
    video = VideoFormat(width=160, height=120, frames_per_1000_s=30_000)
    fingerprint = write_fingerprint(video, 0, 0, REDUCED[:30], np.arange(30) / 30, 2)
    with pytest.raises(ProtocolError, match="wrong size"):
        read_fingerprint(video, fingerprint.model_copy(update={"frames": 29}))
