"""The one fit on small models: limits, units, starts and aliases, against SciPy's bounded least squares."""

import numpy as np
import pytest
from scipy.optimize import least_squares

from streamqt import InputError, Model, Plan
from streamqt.calibration import Tracker, calibrate, refit
from streamqt.calibration.fit import eliminated
from streamqt.simulation import simulate_record

X, Y, Z = np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]]), np.diag([1.0, -1.0])
TIMES, UP, SIGMA = np.arange(200) / 200, np.diag([1.0, 0.0]), 0.02


def flop(hz=6.2, decay=2.0, gain=1.0, phase=0.0):
    turn = (2 * np.pi * hz * TIMES + phase)[:, None, None]
    return Plan(gain * np.exp(-decay * TIMES)[:, None, None] * (np.cos(turn) * Z + np.sin(turn) * Y), 200)


def record(seed=0, **settings):
    return simulate_record(flop(**settings), UP, SIGMA, seed=seed)


def bounded_problem(seed, declared):
    """A flop whose decay and gain lie near limits, in units that differ by up to 24 orders of magnitude."""
    rng = np.random.default_rng(seed)
    units = 10.0 ** rng.uniform(-12, 12, 3)
    truth = np.array([rng.uniform(6, 6.4), 0.01, 0.999])
    low, high = np.array([0, 0, 0.2]), np.array([50, 9, 1.0])

    def build(hz, decay, gain):
        values = np.array([hz, decay, gain]) / units
        if not declared and ((values < low) | (values > high)).any():
            raise ValueError("out of range")
        return flop(*values)

    rows = np.array([[6.2, 0.5, 0.8], [0.2, 0.3, 0.1], low, high])[: 4 if declared else 2] * units
    model = Model(build, **dict(zip(("hz", "decay", "gain"), map(tuple, rows.T), strict=True)))
    return model, units, truth, (low, high), simulate_record(flop(*truth), UP, SIGMA, seed=rng)


@pytest.mark.parametrize("seed", range(6))
def test_calibrate_finds_the_bounded_least_squares_in_any_units(seed):
    model, units, truth, ends, volts = bounded_problem(seed, declared=seed % 2)
    best = least_squares(lambda p: (flop(*p).signal(UP) - volts) / SIGMA, truth, bounds=ends, xtol=1e-14)
    errors = np.sqrt(np.linalg.inv(best.jac.T @ best.jac).diagonal())
    found = calibrate(model, [(UP, volts)], sigma=SIGMA)
    values, stderrs = np.transpose([(each.value, each.stderr) for each in found.parameters.values()]) / units
    assert np.abs((values - best.x) / errors).max() < 0.03 and not found.warnings
    assert stderrs == pytest.approx(errors, rel=0.02)
    at_limit = ["limit" in each.note for each in found.parameters.values()]
    assert at_limit == (best.active_mask != 0).tolist()


@pytest.mark.parametrize("seed", range(6))
def test_refit_finds_the_bounded_least_squares_in_any_units(seed):
    model, units, truth, (low, high), volts = bounded_problem(seed, declared=seed % 2)

    def residuals(p):
        return (flop(*p[:2], 0.8).signal(p[2] * Z + p[3] * Y) / 2 - volts) / SIGMA

    ends = [*low[:2], -9, -9], [*high[:2], 9, 9]
    best = least_squares(residuals, [*truth[:2], 1, 0], bounds=ends, xtol=1e-14)
    errors = np.sqrt(np.linalg.inv(best.jac.T @ best.jac).diagonal())[:2]
    found = refit(model, volts, sigma=SIGMA, free=["hz", "decay"])
    values = np.array([found.parameters[name].value for name in ("hz", "decay")]) / units[:2]
    assert np.abs((values - best.x[:2]) / errors).max() < 0.03 and len(found.plan) == 200


def test_a_limit_that_the_records_press_against_is_reported():
    model = Model(lambda hz, gain: flop(hz, gain=gain), hz=(6, 0), gain=(0.8, 0, 0, 0.95))
    found = calibrate(model, [(UP, record())], sigma=SIGMA)
    assert found.model.settings["gain"] == 0.95 and any("by a limit" in text for text in found.warnings)


@pytest.mark.parametrize(
    "starts",
    [{"decay": 1e-6}, {"decay": 1e-200}, {"phase": 1.2e-16}, {"gain": 0.0, "hz": 6.0}, {"gain": 1e-9}],
)
def test_a_tiny_or_zero_start_is_left(starts):
    truth = {"hz": 6.2, "decay": 2.0, "gain": 1.0, "phase": 0.4}
    model = Model(
        lambda **given: flop(**truth | given), **{name: (value, 0) for name, value in starts.items()}
    )
    for name, entry in calibrate(model, [(UP, record(**truth))], sigma=SIGMA).parameters.items():
        assert abs(entry.value - truth[name]) < 4 * entry.stderr < 0.2


def test_a_setting_that_the_model_rounds_is_fitted():
    model = Model(lambda hz, decay: flop(round(hz, 4), decay), hz=(6, 0.3), decay=(1.5, 0.5))
    for found in (calibrate(model, [(UP, record())], sigma=SIGMA), refit(model, record(), sigma=SIGMA)):
        assert abs(found.parameters["hz"].value - 6.2) < 4 * found.parameters["hz"].stderr < 0.015


def test_a_tracker_at_a_limit_stays_inside_it_and_leaves_it_again():
    def build(hz, rate):
        with np.errstate(invalid="ignore"):
            return flop(hz, np.sqrt(rate) ** 2)

    tracker = Tracker(Model(build, hz=(6, 0.3), rate=(0.05, 0.1)), SIGMA)
    fits = [tracker.fit(record(seed, decay=rate)) for seed, rate in enumerate([0.0] * 8 + [0.2])]
    rates = [fit.parameters["rate"].value for fit in fits]
    assert 0 <= min(rates) < 1e-6 and rates[-1] == pytest.approx(0.2, abs=0.03)
    assert not any(fit.assessment.misfit for fit in fits)


def mirrored(hz):
    """At −hz the record is that of the state with y negated."""
    wave = np.exp((2j * np.pi * hz - 2) * TIMES)[:, None, None]
    return Plan(wave.real * X + wave.imag * Y + np.exp(-3 * TIMES)[:, None, None] * Z, 200)


def test_a_tracker_comes_back_from_a_mirror_image_and_says_when_it_jumps():
    tracker, state = Tracker(Model(mirrored, hz=(20, 0.5)), 0.1), np.array([1, 1j]) / np.sqrt(2)
    tracker.resume({"hz": -20})
    for seed, (hz, jumped) in enumerate([(20.1, True), (19.8, False), (32, True), (32.2, False)]):
        fit = tracker.fit(simulate_record(mirrored(hz), state, 0.1, seed=seed))
        assert fit.parameters["hz"].value == pytest.approx(hz, abs=0.1)
        assert fit.assessment.warnings == ["jumped"] * jumped


@pytest.mark.parametrize(("deeper", "moves"), [(0.03, False), (0.5, True)])
def test_a_far_minimum_must_beat_the_near_one_decisively(deeper, moves):
    """The model repeats with each turn of the phase, but for a term that the records favour one turn on."""

    def build(phase):
        return flop(gain=1 + deeper * np.exp(-((phase - 2 * np.pi) ** 2)), phase=phase)

    volts = record(gain=1 + deeper) + 0.04 * np.sin(2 * np.pi * 43 * TIMES)
    found = calibrate(Model(build, phase=(0, 0.05)), [(UP, volts)], max_misfit=1)
    assert found.model.settings["phase"] == pytest.approx(2 * np.pi * moves, abs=0.05)
    said = found.parameters["phase"].note if moves else found.warnings[0]
    assert ("drifts from its start" if moves else "phase = 6.28") in said


def test_a_shot_with_no_atoms_fails_where_every_state_gives_a_signal():
    def build(hz, pumping):
        return Plan(flop(hz).operators + (1 - np.exp(-pumping * TIMES))[:, None, None] * np.eye(2), 200)

    tracker = Tracker(Model(build, hz=(6.2, 0.2), pumping=(1, 0.1, 0, 9)), SIGMA)
    shot = tracker.track(np.random.default_rng(0).normal(0, SIGMA, 200))
    assert "no" in shot.failure and "atoms" in shot.failure and tracker.settings == {"hz": 6.2, "pumping": 1}


@pytest.mark.parametrize("sigma", [1e-300, 1e300])
def test_an_absurd_sigma_is_refused(sigma):
    model = Model(lambda hz: flop(hz), hz=(6.2, 0.1))
    for use in (lambda: Tracker(model, sigma), lambda: calibrate(model, [(UP, record())], sigma=sigma)):
        with pytest.raises(InputError, match="sigma"):
            use()


def test_eliminating_own_parts_is_the_whole_linear_problem():
    rng, variances = np.random.default_rng(0), np.array([0.5, 0, 2, 0])
    designs, data = rng.normal(size=(3, 20, 4)), rng.normal(size=(3, 20))
    curvature, pull = eliminated(designs.mT @ designs, np.einsum("rnk,rn->rk", designs, data), variances)
    for design, y, matrix, vector in zip(designs, data, curvature, pull, strict=True):
        weights = np.linalg.inv(np.eye(20) + design * variances @ design.T)
        assert matrix == pytest.approx(design.T @ weights @ design)
        assert vector == pytest.approx(design.T @ weights @ y)
