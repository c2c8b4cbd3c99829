import numpy as np
import pytest

from benchmarks.detectors.flats import CLIP, mean_flats, through_mpeg2
from farend_probe.families.detectors.flats import Block, find_flats, reduce_contrast


def kind_by_definition(padded, row, column, threshold):
    around = padded[8 * row : 8 * row + 10, 8 * column : 8 * column + 10]
    block = around[1:9, 1:9]
    rows_level, columns_level = (block == block[:, :1]).all(), (block == block[:1]).all()
    beside = (abs(around[1:9, [0, 9]] - block[:, :1]) > threshold).any()
    over = (abs(around[[0, 9], 1:9] - block[:1]) > threshold).any()
    if rows_level and columns_level:
        return Block.FLAT if beside or over else Block.ORDINARY
    if rows_level and beside:
        return Block.HORIZONTALLY_RULED
    return Block.VERTICALLY_RULED if columns_level and over else Block.ORDINARY


@pytest.mark.parametrize("size", [(160, 240), (157, 235)])
@pytest.mark.parametrize("threshold", [6, 10])
def test_flats_are_the_blocks_that_the_paper_defines(size, threshold):
    random = np.random.default_rng(1)
    shapes = [(1, 1), (8, 1), (1, 8), (8, 8)]

    def any_block():
        return np.broadcast_to(random.integers(100, 114, shapes[random.integers(4)]), (8, 8))

    mosaic = np.block([[any_block() for _ in range(30)] for _ in range(20)]).astype(np.uint8)
    luma = mosaic[: size[0], : size[1]]
    kinds = find_flats(luma, threshold=threshold)
    padded = np.pad(luma.astype(int), 1, mode="edge")
    assert set(kinds.ravel()) == set(Block)
    for place, kind in np.ndenumerate(kinds):
        assert kind == kind_by_definition(padded, *place, threshold)


def test_reducing_contrast_keeps_the_mean_and_hides_flats():
    luma = np.kron(np.indices((6, 6)).sum(axis=0) % 2 * 40 + 80, np.ones((8, 8))).astype(np.uint8)
    assert (reduce_contrast(luma, 1) == luma).all()
    assert (reduce_contrast(luma, 0) == 100).all()
    assert [mean_flats([reduce_contrast(luma, t)]) for t in (0.3, 0.25)] == [36, 0]


@pytest.mark.slow
def test_the_wheel_has_more_flats_the_lower_its_rate():
    frames = list(CLIP)
    starved, middling, ample = (through_mpeg2(frames, rate) for rate in (1.7, 3, 6))
    for types in "IPB":
        counts = [mean_flats(coded.of_type(types)) for coded in (starved, middling, ample)]
        assert counts[0] > counts[1] > counts[2]
    assert mean_flats(starved.of_type("I")) > 3 * mean_flats([frame.y for frame in frames])
