"""Clipped samples must not pull the estimate inwards, in one shot or in a pool of many."""

import numpy as np
import pytest

from streamqt import Detector, Estimator, Plan
from streamqt.simulation import simulate_record
from streamqt.states import random_pure_state
from tests.estimation import naive

KET = random_pure_state(3, 0)
REAL, IMAGINARY = naive.random_operators(np.random.default_rng(0), 600, 3).reshape(2, 300, 3, 3)


@pytest.mark.parametrize(
    ("iq", "settings", "sigma"),
    [
        (False, {"baseline_order": 0}, 0.2),
        (False, {"gain": -2, "offset": 0.3, "noise_ar": [0.5]}, None),
        (True, {}, 0.2),
    ],
)
def test_a_fifth_of_the_samples_clipped_leaves_no_bias(iq, settings, sigma):
    detector = Detector(clip=np.array([-1.2, 1.4]) * abs(settings.get("gain", 1)), **settings)
    plan = Plan(REAL + 1j * iq * IMAGINARY, iq=iq, detector=detector)
    estimator, rng, scores, left_out = Estimator(plan, sigma), np.random.default_rng(1), [], []
    for _ in range(200):
        volts = simulate_record(plan, KET, 0.2, seed=rng)
        estimator.next_shot()
        estimator.update(volts)
        found = estimator.shot_evidence().linear().expectation(KET)
        scores.append((found.value - 1) / found.stderr)
        plain = Estimator(plan.with_detector_settings(clip=None), sigma, skip_nan=True)
        plain.update(estimator.record())
        left_out.append((plain.evidence().linear().expectation(KET).value - 1) / found.stderr)
    pool = estimator.evidence().linear().expectation(KET)
    assert estimator.clipped > 40
    assert np.mean(left_out) < -0.5
    assert abs(pool.value - 1) < 3 * pool.stderr
    assert abs(np.mean(scores)) < 0.25
    assert np.std(scores) == pytest.approx(1, abs=0.15)


def test_an_over_range_code_far_from_the_signal_is_only_left_out():
    plan = Plan(REAL, detector=Detector(clip=(-10, 10), baseline_order=0))
    volts, found = simulate_record(plan, KET, 0.05, seed=0), []
    for code in (9.9e37, np.nan):
        volts[100] = code
        estimator = Estimator(plan, 0.05, skip_nan=True)
        estimator.update(volts)
        found.append(estimator.evidence().linear().rho)
    np.testing.assert_allclose(*found, atol=1e-13)


@pytest.mark.parametrize("sigma", [0.05, None])
@pytest.mark.parametrize("count", [1, 2, 9, 12, 300])
def test_records_that_are_short_or_wholly_clipped_give_finite_estimates(sigma, count):
    for clip in ((-0.5, 0.5), (20, 30)):
        plan = Plan(REAL, detector=Detector(clip=clip, gain_spread=0.1))
        estimator = Estimator(plan, sigma)
        estimator.update(simulate_record(plan, KET, 0.05, seed=0)[:count])
        assert np.isfinite(estimator.physical().rho).all()
        assert estimator.received == count
