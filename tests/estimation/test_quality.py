"""Each way in which a record goes wrong is flagged for what it is, and good records are not."""

import math

import numpy as np
import pytest
from scipy import stats
from scipy.signal import lfilter

from streamqt import Estimator, Plan
from streamqt.estimation import tails
from streamqt.estimation.goodness import misfit, residuals
from streamqt.estimation.goodness.quality import assess, carried
from streamqt.states import random_mixed_state
from tests.stream.rig import random_plan

SIGMA, N = 0.01, 600
STATE, OTHER = (random_mixed_state(4, seed, 2) for seed in (1, 2))


def smooth_plan():
    """Slowly turning operators that gain a trace, as under optical pumping."""
    rng, time = np.random.default_rng(0), np.linspace(0, 1, N)[:, None]
    rows = np.cos(2 * np.pi * rng.permutation(np.arange(3, 35, 2)) * time + rng.uniform(0, 6, 16))
    rows[:, -1] = time[:, 0]
    return Plan.from_coordinates(rows)


PLAN = smooth_plan()
SIGNAL = PLAN.signal(STATE)


def noise(seed, size=N):
    return np.random.default_rng(seed).normal(0, SIGMA, size)


def evidence(values, sigma=SIGMA, plan=PLAN):
    estimator = Estimator(plan, sigma)
    estimator.update(values)
    return estimator.evidence()


def judged(values, sigma=SIGMA, plan=PLAN):
    return assess(evidence(values, sigma, plan).linear(), values=values)


@pytest.mark.parametrize("sigma", [SIGMA, None])
def test_good_shots_are_flagged_less_than_once_in_a_hundred(sigma):
    assert sum(bool(judged(SIGNAL + noise(seed), sigma).doubts) for seed in range(1500)) < 15


@pytest.mark.parametrize("sigma", [SIGMA, None])
@pytest.mark.parametrize(
    ("fault", "words"),
    [
        (lambda n: SIGNAL + 0.6 * lfilter([1], [1, -0.8], n), "residuals are not noise"),
        (lambda n: SIGNAL + n + 0.7 * SIGMA * np.sin(0.4 * np.pi * np.arange(N)), "line at 0.2 cycles"),
        (lambda n: SIGNAL + n + 10 * SIGMA * (np.arange(N) == 123), "sample 123"),
        (lambda n: SIGNAL + n + 9.9e37 * (np.arange(N) == 7), "sample 7"),
        (lambda n: 0.98 * SIGNAL + n, "atom number"),
    ],
    ids=["coloured", "hum", "glitch", "over-range", "gain"],
)
def test_a_fault_is_named(fault, words, sigma):
    found = [judged(fault(noise(seed)), sigma) for seed in range(20)]
    assert all(each.misfit for each in found)
    assert sum(words in " ".join(each.texts) for each in found) >= 18


@pytest.mark.parametrize("sigma", [SIGMA, None])
def test_a_line_that_the_fit_mostly_takes_for_signal(rf_plan, sigma):
    signal, phases = rf_plan.signal(np.eye(16) / 16), 2e-6 * np.pi * 2e4 * np.arange(len(rf_plan))
    shots = [signal + noise(seed, len(signal)) + 1.2 * SIGMA * np.cos(phases + seed) for seed in range(20)]
    assert sum("line at 0.02 cycles" in "".join(judged(shot, sigma, rf_plan).texts) for shot in shots) >= 18


def test_the_gain_is_measured_as_by_freeing_the_trace():
    values = 0.97 * SIGNAL + noise(0)
    trace = 2 * np.linalg.lstsq(PLAN.coordinates, values)[0][-1]
    error = 2 * SIGMA * math.sqrt(np.linalg.inv(PLAN.coordinates.T @ PLAN.coordinates)[-1, -1])
    assert f"{trace:.3f} +/- {error:.3f}" in misfit.gain(evidence(values).linear()).detail


@pytest.mark.parametrize("sigma", [SIGMA, None])
def test_widened_errors_cover_under_coloured_noise(sigma):
    truth, plain, widened = np.vdot(OTHER, STATE).real, [], []
    for seed in range(300):
        linear = evidence(SIGNAL + 0.6 * lfilter([1], [1, -0.8], noise(seed)), sigma).linear()
        for covered, each in ((plain, linear), (widened, linear.widened(assess(linear).widening))):
            low, high = each.expectation(OTHER).interval()
            covered.append(low <= truth <= high)
    assert np.mean(plain) < 0.75 and np.mean(widened) > 0.88


@pytest.mark.parametrize("sigma", [SIGMA, None])
def test_the_size_of_a_misfit_is_its_share_of_the_signal(sigma):
    extra = 0.03 * np.sin(2 * np.pi * 50 * np.arange(N) / N)
    assert judged(SIGNAL + noise(0) + extra, sigma).misfit_size == pytest.approx(
        np.linalg.norm(extra) / np.linalg.norm(SIGNAL), rel=0.05
    )


def test_too_large_a_sigma_has_its_own_warning_and_is_no_misfit():
    assert judged(SIGNAL + noise(0), 3 * SIGMA).warnings == ["sigma-too-large"]


def test_where_no_test_has_power_the_fit_is_untested():
    rough = random_plan()
    values = rough.signal(np.eye(3) / 3) + noise(0, len(rough))
    assert judged(values, None, rough).warnings == ["untested"]
    assert judged(values, SIGMA, rough).warnings == []
    assert "untested" in judged((SIGNAL + noise(0))[:30], None).warnings


def test_the_serial_test_allows_for_what_the_fit_takes_out():
    """A fit of many smooth directions leaves residuals that alternate, which would hide a wrong model."""
    time = (np.arange(200)[:, None] + 0.5) / 200
    plan = Plan.from_coordinates(np.cos(np.pi * np.arange(1, 65) * time) * (np.arange(64) < 63))
    p = np.array([evidence(noise(seed, 200), None, plan).linear().p_value for seed in range(300)])
    assert 0.42 < p.mean() < 0.58


def test_saturation_that_was_not_declared():
    assert "clipped" in judged(np.minimum(SIGNAL + noise(0), np.quantile(SIGNAL, 0.98))).warnings
    coarse = np.round((SIGNAL + noise(0)) / SIGMA) * SIGMA
    assert judged(coarse, None).warnings == []


def pooled(earlier, shot, **options):
    return assess((earlier + shot).linear(), shot=shot, earlier=earlier, **options)


@pytest.mark.parametrize("sigma", [SIGMA, None])
@pytest.mark.parametrize("forgetting", [1.0, 0.5])
def test_a_shot_is_tested_against_its_pool(sigma, forgetting):
    pool, alarms = evidence(SIGNAL + noise(0), sigma), 0
    for seed in range(1, 200):
        shot, pool = evidence(SIGNAL + noise(seed), sigma), pool.discounted(forgetting)
        alarms += pooled(pool, shot).misfit
        pool += shot
    assert alarms <= 4
    moved = evidence(PLAN.signal(0.98 * STATE + 0.02 * OTHER) + noise(200), sigma)
    assert not assess(moved.linear()).misfit
    assert "do not fit one state" in pooled(pool.discounted(forgetting), moved).texts[0]


@pytest.mark.parametrize("sigma", [SIGMA, None])
@pytest.mark.parametrize("place", [0, 3])
@pytest.mark.parametrize("height", [30 * SIGMA, 1e3, 9.9e37])
def test_one_wild_sample_flags_a_pool_for_as_long_as_it_moves_it(sigma, place, height):
    pool, clean, taint = None, None, 0.0
    for seed in range(160):
        values = SIGNAL + noise(seed)
        good, shot = (
            evidence(values, sigma),
            evidence(values + height * (np.arange(N) == 50) * (seed == place), sigma),
        )
        found = assess(shot.linear()) if pool is None else pooled(pool, shot, taint=taint)
        pool, clean = (shot, good) if pool is None else (pool + shot, clean + good)
        shift = np.linalg.norm(pool.linear().rho - clean.linear().rho)
        assert found.misfit or shift < 0.5 * clean.linear().expected_error
        pool, clean, taint = pool.discounted(0.3), clean.discounted(0.3), carried(taint, found.harm, 0.3)
    assert taint < 0.25  # It is forgotten in the end.


def test_the_quick_test_for_a_hidden_line_spares_good_shots_and_misses_no_bad_one(rf_plan, monkeypatch):
    signal, time = rf_plan.signal(np.eye(16) / 16), np.arange(len(rf_plan))
    passes, split = [], residuals.Residuals._split
    monkeypatch.setattr(residuals.Residuals, "_split", lambda *all: passes.append(1) or split(*all))

    def found(height):
        rng = np.random.default_rng(0)
        hums = height * SIGMA * np.cos(rng.uniform(0, 0.4, (150, 1)) * time + rng.uniform(0, 6, (150, 1)))
        shots = [evidence(signal + noise(i, len(time)) + hum, plan=rf_plan) for i, hum in enumerate(hums)]
        return ["line at" in shot.linear().examination.finding.detail for shot in shots]

    found(0.0)
    passes.clear()
    found(0.0)
    assert len(passes) < 5
    quick = found(0.5)
    monkeypatch.setattr(residuals, "_NO_LINE", math.inf)
    assert quick == found(0.5) and 30 < sum(quick) < 140


@pytest.mark.parametrize("length", [35, 96, 97, 195, 600])
def test_residuals_are_the_samples_less_the_fitted_signal(length):
    plan = random_plan(2, length)
    values = plan.signal(np.eye(2) / 2) + noise(0, length)
    linear = evidence(values, plan=plan).linear()
    fitted = np.einsum("njk,kj->n", plan.operators, linear.rho).real
    found = residuals.Residuals(linear, linear.evidence.record()).values
    np.testing.assert_allclose(found, (values - fitted) / SIGMA, atol=1e-10)


@pytest.mark.parametrize("value", [0.0, 0.3, 2.5, 30.0, math.inf])
def test_the_tails_are_those_of_scipy(value):
    assert tails.normal_tail(value) == pytest.approx(stats.norm.sf(value), rel=1e-12, abs=0)
    assert tails.normal_tail(-value) == pytest.approx(stats.norm.cdf(value), rel=1e-12, abs=0)
    assert tails.two_sided(-value, math.inf) == pytest.approx(2 * stats.norm.sf(value), rel=1e-12, abs=0)
    assert tails.two_sided(value, 7) == pytest.approx(2 * stats.t.sf(value, 7), rel=1e-12, abs=0)
    assert tails.chi_squared_tail(value, 7) == pytest.approx(stats.chi2.sf(value, 7), rel=1e-12, abs=0)
    assert tails.ratio_tail(value, 2, 7) == pytest.approx(stats.f.sf(value, 2, 7), rel=1e-12, abs=0)
