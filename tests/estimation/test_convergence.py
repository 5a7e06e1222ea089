import numpy as np
import pytest

from streamqt import Detector, Estimator, InputError, Plan, fidelity
from streamqt.estimation.convergence import columns, convergence_trace, live_trace, positions
from streamqt.simulation import simulate_record
from streamqt.states import random_mixed_state, random_pure_state
from tests.estimation import naive

OPERATORS, STATE = naive.random_operators(np.random.default_rng(0), 100, 3), random_pure_state(3, 1)
PLAN = Plan(OPERATORS)
VALUES = simulate_record(PLAN, STATE, 0.05, seed=2)


def test_each_point_is_the_estimate_of_the_samples_before_it():
    values, sigmas = VALUES.copy(), np.linspace(0.04, 0.06, 100)
    values[[3, 40, 41]] = sigmas[3] = np.nan
    points = list(convergence_trace(PLAN, values, sigmas, target=STATE))
    assert [point.position for point in points] == list(range(5, 101, 5))
    assert (points[0].rank, points[0].fidelity_stderr, points[-1].samples) == (4, np.inf, 97)
    for point in points[3::8]:
        kept = np.flatnonzero(~np.isnan(values[: point.position]))
        known = OPERATORS[kept], values[kept], sigmas[kept]
        best = naive.best_state(*known)
        assert point.fidelity == pytest.approx(fidelity(STATE, best), abs=1e-4)
        assert point.purity == pytest.approx(np.vdot(best, best).real, abs=1e-4)
        assert point.fidelity_linear == pytest.approx(np.vdot(STATE, naive.batch(*known)[0]).real)
        assert 0.8 < point.fidelity_low < point.fidelity <= point.fidelity_high


@pytest.mark.parametrize("detector", [Detector(), Detector(baseline_order=1, noise_ar=[0.5])])
def test_a_pooled_course_ends_at_the_final_estimate(detector):
    plan = PLAN.with_detector(detector)
    estimator = Estimator(plan, 0.05)
    estimator.update(simulate_record(plan, STATE, 0.05, seed=3))
    estimator.next_shot(0.5)
    estimator.update(values := simulate_record(plan, STATE, 0.05, seed=4))
    found = columns(
        convergence_trace(plan, values, 0.05, earlier=estimator.earlier, target=STATE, widening=2.0)
    )
    final = estimator.evidence().physical()
    assert (found["rank"] == 8).all()
    assert (np.diff(found["expected_error"]) < 0).all()
    assert found["fidelity"][-1] == pytest.approx(fidelity(STATE, final.rho), abs=1e-7)
    assert found["fidelity_stderr"][-1] == pytest.approx(2 * final.linear.expectation(STATE).stderr)


def test_the_last_point_is_the_given_final_evidence_and_a_mixed_target_has_no_bounds():
    other, target = Estimator(PLAN, 0.5), random_mixed_state(3, 0)
    other.update(VALUES)
    *_, before, last = convergence_trace(PLAN, VALUES, 0.05, final=other.evidence(), target=target)
    assert last.expected_error == other.linear().expected_error > 5 * before.expected_error
    assert last.fidelity == pytest.approx(fidelity(target, other.physical().rho))
    assert np.isnan([last.fidelity_linear, last.fidelity_low]).all()


@pytest.mark.parametrize("sigma", [0.05, None])
def test_live_operators_give_the_course_of_their_plan_in_any_order(sigma):
    estimator, values = Estimator(dim=3, sigma=sigma), VALUES.copy()
    estimator.update(VALUES[50:], OPERATORS[50:], start=50)
    estimator.update(VALUES[:45], OPERATORS[:45], start=0)
    values[45:50] = np.nan
    live = columns(live_trace(estimator.evidence(), target=STATE))
    planned = columns(convergence_trace(PLAN, values, sigma, target=STATE))
    for name in ("position", "samples", "rank", "fidelity_linear", "fidelity_stderr"):
        np.testing.assert_allclose(live[name], planned[name], rtol=1e-6)


def test_a_long_record_has_more_points_where_it_converges_and_a_short_one_has_every_sample():
    long = positions(0, 20_000, 16, 20)
    assert long[-20:] == list(range(1000, 20_001, 1000))
    assert len(long) == 30
    assert long[0] < 255
    assert positions(2, 7, 2, 20) == [3, 4, 5, 6, 7]
    assert list(convergence_trace(PLAN, [np.nan] * 3)) == []
    with pytest.raises(InputError, match="101 samples"):
        next(convergence_trace(PLAN, np.zeros(101)))
