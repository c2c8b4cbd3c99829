"""A lower rate and a stall cost more as they grow, and cost what the fit to viewers gives."""

from itertools import pairwise

import numpy as np
import pytest

from benchmarks import motion_costs as costs
from farend_collector.scoring.viewing import (
    RATE_FALLOFF,
    RATED_SOURCE_FPS,
    rate_factor,
    stall_cost,
)

SOURCE_RATES = [10, 15, 24000 / 1001, 25, 30, 50, 60, 120, 240]


@pytest.mark.parametrize("source_fps", SOURCE_RATES)
def test_the_factor_rises_steadily_from_no_pictures_to_the_full_rate(source_fps):
    factors = [rate_factor(fps, source_fps) for fps in np.linspace(0, source_fps, 500)]
    assert (factors[0], factors[-1]) == (0, 1)
    assert all(0 < higher - lower < 0.03 for lower, higher in pairwise(factors))
    assert rate_factor(2 * source_fps, source_fps) == 1


def test_a_half_rate_costs_no_more_from_a_faster_source():
    halves = [rate_factor(fps / 2, fps) for fps in SOURCE_RATES]
    assert all(faster >= slower - 1e-12 for slower, faster in pairwise(halves))
    assert halves[0] < 0.8 < rate_factor(12.5, 25) < 0.95 < halves[-1]


def test_one_picture_a_second_loses_most_of_the_score():
    assert all(rate_factor(1, fps) < 0.25 for fps in SOURCE_RATES)


def test_a_stall_costs_more_as_it_grows_until_the_second_scores_ten():
    assert all(a < b for a, b in pairwise(map(stall_cost, np.linspace(0, 1, 50))))
    assert stall_cost(0) == stall_cost(-1e-9) == 0
    assert 100 * (1 - stall_cost(1)) == pytest.approx(10)
    assert stall_cost(1.5) == stall_cost(1)


def test_a_short_stall_costs_more_than_its_share_of_the_second():
    assert all(stall_cost(share) > share * stall_cost(1) for share in (0.04, 0.2, 0.9))


def test_a_fit_finds_a_known_constant_and_does_not_see_what_is_left_out():
    shown_fps = np.array([5.0, 10, 25] * 2)
    falloff = np.repeat([3.0, 7.0], 3)
    names = np.repeat(["fast", "slow"], 3)
    rating = 80 * (1 - np.exp(-falloff * shown_fps / 50)) / (1 - np.exp(-falloff))
    rates = np.column_stack([shown_fps, np.full((6, 2), 50.0)])
    clips = costs.Clips(names, names, np.full(6, 80.0), rating, rates)
    assert costs.fit(costs.RATIO, clips.where(names == "fast")) == pytest.approx([3], abs=1e-3)
    assert costs.held_out(costs.RATIO, clips, names) == pytest.approx(np.roll(rating, 3), abs=0.01)


@pytest.mark.slow
def test_the_shipped_constants_are_what_the_ratings_give(corpus):
    def error(model, clips):
        return costs.rms_error(costs.held_out(model, clips, clips.dataset), clips)

    rates = costs.rate_clips(corpus / "ratings")
    assert costs.fit(costs.RATIO, rates) == pytest.approx([RATE_FALLOFF], abs=0.005)
    assert (rates.conditions[:, 2].min(), rates.conditions[:, 2].max()) == RATED_SOURCE_FPS
    rivals = [model for model in costs.RATE_MODELS if model is not costs.SHIPPED_RATE]
    assert min(rivals, key=lambda model: error(model, rates)) is costs.RATIO

    stalls = costs.stall_clips(corpus / "ratings")
    pooled = error(costs.MINKOWSKI, stalls)
    assert pooled < 0.9 * error(costs.MEAN_OF_SECONDS, stalls)
    assert pooled < min(error(m, stalls) for m in (costs.EXPONENT_AND_ONSET, costs.WHOLE_PERIOD))
    assert error(costs.SHIPPED_STALL, stalls) < pooled
