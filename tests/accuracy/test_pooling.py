"""A period's figures do not depend on how its seconds were rolled up."""

import pytest

from farend_collector.results import Causes
from farend_collector.scoring.measurement import Measurement, pool
from farend_shared.events import EventKind
from farend_shared.protocol import Fault
from tests.accuracy.bench import blurred, noisy, packed, scene, seconds, source


@pytest.fixture(scope="module")
def mixed():
    frozen = Fault(kind=EventKind.FREEZE, start_ms=0, end_ms=1000)
    return [
        *seconds(source(), packed(blurred(2))),
        *seconds(source()[:1], [(30, ())], faults=(frozen,)),
        *seconds(source(1), packed(noisy(8), 1), model="wolf-pinson"),
        *seconds(source()[:1], source()[:1]),
        *seconds(packed(scene()[:3]), packed(noisy(20)[:3])),
    ]


def losing(points, cause="blur", exponent=3.0, weight=1.0):
    return Measurement(
        model="any", score=100 - points, grade="", dmos=0, causes=Causes(**{cause: points}),
        pooling_exponent=exponent, weight=weight,
    )  # fmt: skip


def leaves(value, path=""):
    if isinstance(value, tuple) and value and isinstance(value[0], dict):
        value = dict(enumerate(value))
    if not isinstance(value, dict):
        return {path: str(value) if isinstance(value, list | tuple) else value}
    return {k: v for name, part in value.items() for k, v in leaves(part, f"{path}.{name}").items()}


def test_pooling_is_associative_through_storage(mixed):
    whole = leaves(pool(mixed).model_dump())
    for cut in range(1, len(mixed)):
        stored = [pool(part).model_dump_json() for part in (mixed[:cut], mixed[cut:])]
        again = pool([Measurement.model_validate_json(text) for text in stored])
        assert leaves(again.model_dump()) == pytest.approx(whole, abs=1e-6)


def test_a_bad_second_counts_for_more_than_its_length_and_its_cause_with_it():
    found = pool([losing(20)] * 9 + [losing(90, "freezing")])
    assert found.lost == pytest.approx((0.9 * 20**3 + 0.1 * 90**3) ** (1 / 3))
    assert found.causes.blur + found.causes.freezing == pytest.approx(found.lost)
    assert found.causes.freezing / found.causes.blur == pytest.approx(90**3 / (9 * 20**3))


@pytest.mark.parametrize("points", [0, 1e-200, 35, 100])
def test_a_steady_period_scores_as_its_seconds_do(points):
    found = pool([losing(points)] * 7)
    assert (found.lost, found.causes.blur) == pytest.approx((points, points))


def test_a_day_forgives_a_glitch_but_not_an_hour_of_black():
    def day(black_s):
        return pool([losing(20, weight=86_400 - black_s), losing(100, "black", weight=black_s)])

    assert day(5).score > 79.9
    assert day(3600).score < 65


def test_seconds_that_state_no_exponent_keep_their_mean_however_they_are_rolled_up():
    old, new = ([losing(n, exponent=exponent) for n in (10, 20, 90)] for exponent in (1.0, 3.0))
    assert "pooling" not in old[0].model_dump_json(exclude_defaults=True)
    assert pool(old).score == pytest.approx(60)
    both = (60 + pool(new).score) / 2
    assert pool(old + new).score == pytest.approx(both)
    assert pool([pool([old[0], new[2]]), pool([*old[1:], new[0]]), new[1]]).score == pytest.approx(
        both
    )


def test_a_short_last_second_counts_for_its_length(mixed):
    short = mixed[-1]
    assert short.weight == pytest.approx(0.1)
    assert pool(mixed[-2:]).lost == pytest.approx(short.lost / 11 ** (1 / short.pooling_exponent))


def test_psnr_is_that_of_the_mean_squared_error(mixed):
    halved = pool([mixed[0], mixed[-2]]).estimates.psnr_db
    assert halved == pytest.approx(mixed[0].estimates.psnr_db + 3.01, abs=0.01)


def test_errors_shrink_with_time_but_never_vanish(mixed):
    one, many = mixed[3].estimates, pool([mixed[3]] * 1000).estimates
    assert 1 < many.vmaf_error < one.vmaf_error
    assert 0.1 < many.psnr_error_db < one.psnr_error_db / 3


def test_vmaf_v1_is_the_mean_of_the_seconds_that_have_it(mixed):
    def having(v1):
        newer = {"vmaf_v1": v1, "vmaf_v1_phone": v1 + 5}
        newer |= {f"{name}_error": 3.0 for name in newer}
        return mixed[0].model_copy(
            update={"estimates": mixed[0].estimates.model_copy(update=newer)}
        )

    assert pool(mixed).estimates.vmaf_v1 is None
    found = pool([pool([*mixed, having(60.0)]), having(70.0), having(80.0)]).estimates
    assert (found.vmaf_v1, found.vmaf_v1_phone, found.vmaf_v1_error) == pytest.approx((70, 75, 3))
