"""Every kind of record on the recursion: `follow` and running estimates against fits of the same samples."""

from functools import partial

import numpy as np
import pytest

from streamqt import Detector, Estimator, InputError, Plan
from streamqt.basis import to_coordinates
from streamqt.estimation.gram import Gram
from streamqt.estimation.inspection import inspect_plan
from streamqt.estimation.record_fit import fit_record
from streamqt.estimation.sensitivity import responses
from streamqt.estimation.updates import planned, replay
from streamqt.estimation.whitening import Whitener
from streamqt.plan.sensitivity import Sensitivity
from streamqt.simulation import noise_sigma, simulate_record
from streamqt.states import random_pure_state
from tests.estimation import dense, naive
from tests.estimation.test_general_records import RHO, random_part, random_shot
from tests.kinds import FIELD_HZ, KINDS
from tools import nmr_model

OBSERVABLE = naive.random_operators(np.random.default_rng(5), 1, 3)[0]


def followed(estimator, volts, observable, cuts, sigmas=None):
    parts = np.split(np.arange(len(volts)), cuts)
    return np.hstack(
        [
            estimator.follow(volts[at], observable, sigma=None if sigmas is None else sigmas[at])
            for at in parts
        ]
    )


def assert_batch(found, plan, volts, sigma, observable, stops, earlier=None, rel=1e-3):
    for stop in stops:
        evidence = fit_record(plan, volts[:stop], sigma[:stop] if np.ndim(sigma) else sigma).evidence
        value, stderr, dof = (earlier + evidence if earlier else evidence).linear().expectation(observable)
        assert found[1:, stop - 1] == pytest.approx([stderr, dof], rel=rel), stop
        assert found[0, stop - 1] == pytest.approx(value, abs=1e-3 * stderr), stop


@pytest.mark.parametrize("seed", range(24))
def test_any_mix_in_order_needs_no_fit_of_the_record_and_equals_the_dense_one(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    plan = Plan.join([random_part(rng, filters=False) for _ in range(rng.integers(1, 4))])
    volts = simulate_record(plan, RHO, 0.05, seed=rng, nuisance=3)
    monkeypatch.setattr(planned, "fit_weighted", None)
    value, stderr, _ = followed(Estimator(plan, 0.05), volts, OBSERVABLE, [1, 7, 50])
    estimator, a = Estimator(plan, 0.05), to_coordinates(OBSERVABLE)
    for stop in [*range(40, len(plan), 29), len(plan)]:
        estimator.update(volts[estimator.position : stop])
        running, known = estimator.linear(), np.where(np.arange(len(plan)) < stop, volts, np.nan)
        whole = len([place for place in plan.slices if place.start + 5 < stop])
        begun = Plan.join(plan.parts[:whole])
        solution, covariance, chi2, dof = dense.solved(dense.system(begun, known[: len(begun)], 0.05))
        error = np.sqrt(a[:-1] @ covariance[:8, :8] @ a[:-1])
        wanted = pytest.approx(a[:-1] @ solution[:8] + a[-1] / np.sqrt(3), abs=1e-5 * error)
        if stop <= len(begun):
            assert value[stop - 1] == wanted and running.expectation(OBSERVABLE).value == wanted
            assert [stderr[stop - 1], running.chi2, running.dof] == pytest.approx(
                [error, chi2, dof], rel=1e-5
            )
    assert running.p_value == pytest.approx(fit_record(plan, volts, 0.05).evidence.linear().p_value, rel=1e-6)


@pytest.mark.parametrize("seed", range(32))
def test_follow_equals_the_fit_with_gaps_unequal_noise_a_pool_or_a_varying_gain(seed):
    rng = np.random.default_rng(seed)
    pooled, gain, given = seed % 4 == 1, seed % 4 >= 2, seed % 8 < 4
    plan = Plan.join([random_part(rng, filters=False) for _ in range(rng.integers(1, 3))])
    plan = plan.with_detector_settings(gain_spread=0.1 * gain)
    volts, sigmas = random_shot(rng, plan)
    if not given:
        volts, sigmas = simulate_record(plan, RHO, 0.05, seed=rng) + 0 * volts, None
    estimator = Estimator(plan, skip_nan=True)
    if pooled:
        estimator.update(volts, sigma=sigmas)
        estimator.next_shot(0.7)
    found = followed(estimator, volts, OBSERVABLE, [1, 7, 45], sigmas)
    assert_batch(found, plan, volts, sigmas, OBSERVABLE, [35, 45, 46, 57, len(plan)], estimator.earlier)


@pytest.mark.parametrize("given", [True, False])
@pytest.mark.parametrize(
    ("settings", "rel"),
    [
        ({"baseline_order": 1, "interference_hz": [50], "noise_ar": [0.6]}, 1e-3),
        ({"gain_spread": 0.05}, 1e-3),
        ({"bandpass_hz": [6e3, 80e3]}, 0.04),
    ],
)
def test_follow_equals_the_fit_on_the_caesium_plan(rf_plan, settings, rel, given):
    plan, state = rf_plan.with_detector(Detector(**settings)), random_pure_state(16, 0)
    sigma = noise_sigma(plan, state, 100)
    volts, sigma = simulate_record(plan, state, sigma, seed=0), sigma if given else None
    found = followed(Estimator(plan, sigma), volts, state, [1200])
    assert_batch(found, plan, volts, sigma, state, [1200, 2000])
    assert_batch(found, plan, volts, sigma, state, [1051, 1333, 1777], rel=rel)


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_has_an_estimate_before_its_first_sample(kind):
    estimator = Estimator(KINDS[kind](FIELD_HZ), 0.1)
    estimator.anticipate(10)
    assert estimator.linear().rank == 0 and np.isnan(estimator.record()).all()


def test_a_clipped_shot_is_fitted_once_and_ends_on_that_fit(monkeypatch):
    rng = np.random.default_rng(0)
    plan = Plan(naive.random_operators(rng, 600, 3))
    plan = plan.with_detector(Detector(clip=np.quantile(plan.signal(RHO), [0.05, 0.95])))
    volts, fits = simulate_record(plan, RHO, 0.05, seed=rng), []
    monkeypatch.setattr(
        planned, "fit_weighted", lambda *all, fit=planned.fit_weighted: fits.append(1) or fit(*all)
    )
    found = np.array(Estimator(plan, 0.05).follow(volts, OBSERVABLE))
    assert len(fits) == 1
    assert_batch(found, plan, volts, 0.05, OBSERVABLE, [600])
    monkeypatch.setattr(replay, "_SMALL", np.inf)
    exact = Estimator(plan, 0.05)
    exact.update(volts[:300])
    exact = exact.follow(volts[300:320], OBSERVABLE)
    assert np.abs((found[0, 300:320] - exact.value) / exact.stderr).max() < 0.3


@pytest.mark.parametrize("seed", range(16))
def test_a_known_gram_matrix_changes_no_fit_and_pulls_are_the_slopes_of_b(seed):
    rng = np.random.default_rng(seed)
    plan = Plan.join([random_part(rng) for _ in range(rng.integers(1, 3))])
    plan = plan.with_detector_settings(gain_spread=0.1 * (seed % 2))
    volts, sigma = random_shot(rng, plan)[0], None if seed % 4 > 1 else 0.05
    volts[-3:] = np.nan
    shapes = plan.recorded(rng.normal(size=(len(plan), 4)))
    rows = Whitener(plan, plan.usable(volts) * 1.0).apply(plan.recorded(plan.coordinates))
    slow, quick = (
        fit_record(plan, volts, sigma, shapes[:, :3], [np.inf, 0.1, 1], gram=gram)
        for gram in (None, Gram(rows.T @ rows, 1e-10))
    )
    for name in ("amplitudes", "covariance", "curve"):
        np.testing.assert_allclose(getattr(quick, name), getattr(slow, name), atol=1e-9)
    wanted = slow.evidence.linear().expectation(OBSERVABLE)
    assert quick.evidence.linear().expectation(OBSERVABLE) == pytest.approx(wanted)
    if sigma:
        moved = fit_record(plan, volts + shapes[:, 3], sigma, shapes[:, :3], [np.inf, 0.1, 1]).evidence
        after, before = (each.varying.raw.b if each.varying else each.b for each in (moved, quick.evidence))
        np.testing.assert_allclose(quick.pulls(shapes)[:, 3], after - before, atol=1e-6)


@pytest.mark.parametrize("floor", [1e-6, 1e-7, 1e-12, 1e-30])
@pytest.mark.parametrize("route", ["live", "plan", "iq"])
def test_one_very_precise_sample_hides_no_other_direction(route, floor):
    rng = np.random.default_rng(0)
    operators, sigmas = naive.random_operators(rng, 12, 3), np.append(np.full(11, 0.03), floor)
    values = naive.signal(operators, RHO) + sigmas * rng.normal(size=12)
    # In the limit, the last sample is a constraint. At 1e-5 it is one to seven digits.
    wanted = dense.solved(dense.system(Plan(operators), values, np.maximum(sigmas, 1e-5)))
    a = to_coordinates(OBSERVABLE)
    error = np.sqrt(a[:-1] @ wanted[1] @ a[:-1])
    for ask in ("update", "follow"):
        estimator = Estimator(None if route == "live" else Plan(operators, iq=route == "iq"), dim=3)
        chunk = {"values": values + 0j if route == "iq" else values, "sigma": sigmas}
        chunk |= {"operators": operators} if route == "live" else {}
        if ask == "update":
            estimator.update(**chunk)
            value, stderr, _ = estimator.linear().expectation(OBSERVABLE)
        else:
            value, stderr, _ = np.array(estimator.follow(observable=OBSERVABLE, **chunk))[:, -1]
        assert estimator.linear().rank == 8
        assert estimator.linear().expectation(operators[-1]).stderr < 1e-5
        assert stderr == pytest.approx(error, rel=1e-3)
        assert value == pytest.approx(a[:-1] @ wanted[0] + a[-1] / np.sqrt(3), abs=1e-2 * error)


def test_a_sample_of_next_to_no_weight_costs_the_others_nothing():
    paulis, estimator = [[[0, 1], [1, 0]], [[1, 0], [0, -1]]], Estimator(dim=2)
    estimator.update([0.0, 1.0], paulis, sigma=[1e3, 1e-7])
    assert estimator.linear().expectation(paulis[1]).stderr == pytest.approx(1e-7)


@pytest.mark.parametrize("iq", [False, True])
def test_masked_entries_are_missing_samples(iq):
    plan = Plan(naive.random_operators(np.random.default_rng(0), 30, 3), iq=iq)
    volts, mask = simulate_record(plan, RHO, 0.05, seed=0), np.arange(30) % 7 == 0
    masked, holed = Estimator(plan, 0.05), Estimator(plan, 0.05, skip_nan=True)
    masked.update(np.ma.array(np.where(mask, np.inf, volts), mask=mask))
    holed.update(np.where(mask, np.nan, volts))
    assert masked.missing == 5
    np.testing.assert_array_equal(masked.linear().rho, holed.linear().rho)


@pytest.mark.parametrize("sigma", [1e-300, 1e300])
def test_a_sigma_beyond_double_precision_is_refused(sigma):
    plan = Plan(naive.random_operators(np.random.default_rng(0), 30, 2))
    for use in (Estimator, partial(fit_record, volts=np.zeros(30)), inspect_plan):
        with pytest.raises(InputError, match="1e-40 and 1e40"):
            use(plan, sigma=sigma)


@pytest.mark.parametrize("seed", range(4))
def test_the_sums_of_any_mix_have_the_same_bits_under_any_chunking(seed):
    rng = np.random.default_rng(seed)
    plan = Plan.join([random_part(rng, filters=False) for _ in range(2)])
    volts, sums = simulate_record(plan, RHO, 0.05, seed=rng), []
    for chunk in (1, 7, len(plan)):
        estimator = Estimator(plan, 0.05)
        for at in range(0, len(plan), chunk):
            estimator.update(volts[at : at + chunk])
            estimator.evidence()
        sums.append(estimator.evidence().b.tobytes())
    assert len(set(sums)) == 1


def test_the_measured_nmr_records_follow_to_their_fit(shared):
    """Their 37 solvent lines are nearly dependent, and their first samples carry no weight."""
    plan, observable = nmr_model.model.plan(), nmr_model.DIFFERENCES["carbon0"]
    with np.load(shared / "real" / "nmr-chloroform.npz") as stored:
        for volts in stored["fid"][:3]:
            estimator = Estimator(plan, nmr_model.SIGMA)
            last = np.array(estimator.follow(volts, observable))[:, -1]
            own, fit = estimator.linear(), fit_record(plan, volts, nmr_model.SIGMA).evidence.linear()
            assert last == pytest.approx(fit.expectation(observable), rel=1e-7)
            assert (own.dof, own.chi2) == pytest.approx((fit.dof, fit.chi2), rel=1e-7)
            assert own.warnings == fit.warnings


@pytest.mark.parametrize("lines", [2, 30])
def test_shapes_cost_one_degree_of_freedom_each_and_what_they_imitate_is_not_measured(lines):
    times = np.arange(400) / 400
    waves = np.cos(np.outer(times, np.linspace(100, 130, lines)))
    rows = waves @ np.random.default_rng(0).normal(size=(lines, 4))
    plan = Plan.from_coordinates(rows, 400, nuisance=waves, time_origin_s=-0.05)
    volts, estimator = np.random.default_rng(1).normal(size=400), Estimator(plan, 1.0)
    # Of nearly dependent shapes, 1e-9 is left in.
    assert estimator.follow(volts, [1, 0]).stderr.min() >= (np.inf if lines == 2 else 1e8)
    fit, own = fit_record(plan, volts, 1.0).evidence.linear(), estimator.linear()
    assert own.dof + own.rank == fit.dof + fit.rank


@pytest.mark.parametrize("shots", [1, 2])
def test_running_estimates_carry_the_errors_of_a_calibration(shots):
    rng = np.random.default_rng(0)
    plan, state = Plan.from_coordinates(rng.normal(size=(400, 49))), random_pure_state(7, 0)
    (response,) = responses(plan, [0.02 * plan.coordinates], np.eye(1))
    plan = plan.with_sensitivity([Sensitivity(("gain",), lambda: response)])
    volts, estimator = simulate_record(plan, state, 0.05, seed=rng), Estimator(plan, 0.05)
    for _ in range(shots):
        estimator.next_shot()
        for stop in (210, 230, 250):
            estimator.update(volts[estimator.position : stop])
            running = estimator.linear().expectation(state)
        wanted = estimator.evidence().linear().expectation(state)
        assert running.budget == pytest.approx(wanted.budget) and running.budget["calibration"] > 0.015
        series = estimator.follow(volts[250:], state)
        assert series.stderr[-1] == pytest.approx(estimator.linear().expectation(state).stderr)
        assert series.stderr[0] == pytest.approx(wanted.stderr, rel=0.02)
