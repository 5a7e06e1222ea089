"""Learning a rough apparatus. The atoms' records come from a simulator that shares no code with the model."""

import numpy as np
import pytest

from streamqt import InputError, Model, Plan, combine, fidelity
from streamqt.atoms import LightShift, RfMicrowave
from streamqt.calibration import Tracker, calibrate, calibrate_rf_microwave, pooling
from streamqt.calibration.fit import Linearised, Unknown
from streamqt.calibration.learning import learnt
from streamqt.estimation.evidence import Evidence
from streamqt.models.loading import load_model
from streamqt.states import named_state, random_pure_state, spin_matrices
from tests.calibration.apparatus import pull
from tests.rough import Apparatus, Flaws

NOMINAL, SIGMA = RfMicrowave(atom="Rb87", duration_s=6e-4), 0.002
PUMPED = [named_state(name, 8) for name in ("basis:0", "basis:5")]


def noisy(signal, rng, sigma=SIGMA):
    return signal + sigma * rng.standard_normal(signal.shape)


def test_priors_are_learnt_where_the_records_demand_them_and_nowhere_else():
    rng, names = np.random.default_rng(0), [f"term {k}" for k in range(30)]
    designs, truth = rng.normal(size=(40, 100, 30)), np.zeros((40, 30))
    truth[:, 0], truth[:, 1] = 0.2, rng.normal(0, 0.5, 40)
    data = np.einsum("rnk,rk->rn", designs, truth) + rng.normal(size=(40, 100))
    curvature = designs.mT @ designs
    local = Linearised(np.zeros((40, 30)), curvature, np.einsum("rnk,rn->rk", designs, data), curvature)
    found = learnt(dict.fromkeys(names, Unknown(0, 1, prior=1, scatter=1)), local, [], {}, {})
    assert [name for name in names if found[name].prior] == ["term 0"]
    assert [name for name in names if found[name].scatter] == ["term 1"]
    assert found["term 1"].scatter == pytest.approx(np.std(truth[:, 1]), rel=0.1)


def test_a_rough_apparatus_is_learnt_saved_and_tracked(tmp_path):
    flaws = Flaws().only(
        "settling_hz", "rf_phase_rad", "falling", "bias_drift_hz", "rf_drift", ripple_hz=(90, 60, 0)
    )
    lab, rng, done = Apparatus(NOMINAL, flaws), np.random.default_rng(1), []
    known = [(rho, noisy(lab.signal(rho, rng), rng)) for rho in PUMPED * 3]
    result = calibrate_rf_microwave(NOMINAL, known, sigma=SIGMA, progress=done.append)
    assert not any(fit.imperfect for fit in result.fits) and done == sorted(done) and len(done) > 20
    assert abs(pull(result.parameters["rf_phase_error_rad"], flaws.rf_phase_rad)) < 4
    assert result.parameters["gain.t1"].value == pytest.approx(-flaws.falling / 2, rel=0.3)
    assert result.parameters["bias_offset_hz.t1"].scatter > 0
    result.save(tmp_path / "learnt.toml")
    tracker = Tracker(load_model(tmp_path / "learnt.toml"), SIGMA)
    states = [random_pure_state(8, rng) for _ in range(5)]
    fits = [tracker.fit(noisy(lab.signal(rho, rng), rng)) for rho in states]
    pulls = [pull(fit.estimate.linear.expectation(rho), 1) for fit, rho in zip(fits, states, strict=True)]
    assert np.abs(pulls).max() < 3.5 and "bias_offset_hz.t1" in fits[0].parameters
    assert min(fidelity(fit.rho, rho) for fit, rho in zip(fits, states, strict=True)) > 0.99


def test_how_two_fields_vary_together_is_learnt():
    model, rng = LightShift(duration_s=1e-3), np.random.default_rng(0)
    lab = Apparatus(model, Flaws().only())
    lab.cloud = np.outer([0, 0.001, 0, -0.04], [1, -1])
    pumped = [named_state(name, model.dim, model.labels) for name in ("basis:0", "coherent:y")]
    result = calibrate(model, [(rho, noisy(lab.signal(rho, rng), rng)) for rho in pumped * 2], sigma=SIGMA)
    truth = -0.001 * model.larmor_x_hz * 0.04 * model.scattering_rate_hz
    found = result.parameters["larmor_hz*scattering_rate_hz.covariance"]
    assert abs(pull(found, truth)) < 4 and found.stderr < abs(truth) / 5 and not result.warnings


def test_impure_pumping_is_measured_and_what_cannot_be_is_carried():
    rng, plan, target = np.random.default_rng(2), NOMINAL.plan(), random_pure_state(8, 0)
    leaked = [0.99 * rho + 0.01 * named_state(f"basis:{k}", 8) for rho, k in zip(PUMPED, (1, 6), strict=True)]
    known = [(rho, noisy(plan.signal(true), rng)) for rho, true in zip(PUMPED, leaked, strict=True)]
    assert "give preparation_error" in calibrate_rf_microwave(NOMINAL, known).warnings[0]
    result = calibrate_rf_microwave(NOMINAL, known, preparation_error=0.01)
    assert result.model.learnt.preparation_error == pytest.approx(0.01, abs=0.005) and not result.warnings
    assert not result.model.learnt.terms
    tracker = Tracker(result.model, SIGMA)
    found = combine([tracker.fit(noisy(plan.signal(target), rng)) for _ in range(3)]).expectation(target)
    assert abs(found.value - 1) < 0.005 < found.budget["calibration"] < 0.015


def spin_model(**changes):
    x, y, z = spin_matrices(1)
    drive = [
        2 * np.pi * 3e3 * z @ z,
        (2 * np.pi * 2e4 * x, lambda t: np.cos(2e4 * t)),
        (2 * np.pi * 2e4 * y, lambda t: np.sin(5e4 * t)),
    ]
    terms = {"field_hz": (2 * np.pi * z, 1e4, 30)}
    return Model.from_master_equation(drive, [], z, terms=terms, duration_s=1e-3, sample_rate_hz=3e5).changed(
        **changes
    )


def test_records_of_unknown_states_alone_teach_a_users_master_equation():
    truth, rng = spin_model(**{"field_hz": 10040, "field_hz.t1": -25}), np.random.default_rng(3)
    evaluator, fields = truth.evaluator(), 10040 + 20 * rng.standard_normal(10)
    records = [
        noisy(evaluator.signals({"field_hz": hz}, random_pure_state(3, rng)[None])[0], rng, 0.01)
        for hz in fields
    ]
    result = calibrate(spin_model(), unknown=records)
    # Beside a term that is there, chance admits each of its relatives one time in fifty.
    assert "field_hz.t1" in result.model.learnt.terms and not result.warnings
    for name in result.model.learnt.terms:
        assert (
            name.startswith("field_hz.t")
            and abs(pull(result.parameters[name], truth.settings.get(name, 0))) < 4
        )
    assert result.parameters["field_hz"].value == pytest.approx(fields.mean(), abs=2)
    assert result.parameters["field_hz"].scatter == pytest.approx(fields.std(), rel=0.15)


def test_a_flaw_that_no_term_can_absorb_stays_a_misfit():
    model, rng, up = spin_model(), np.random.default_rng(4), np.diag([1.0, 0, 0])
    signal = model.plan().signal(up) + 0.03 * np.sin(np.arange(300) ** 2 / 300)
    result = calibrate(model, [(up, noisy(signal, rng, 0.01)) for _ in range(2)], sigma=0.01)
    assert all(fit.imperfect for fit in result.fits) and not result.model.learnt.terms
    assert result.model.learnt.warnings == result.warnings


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({}, "0 were given"),
        ({"unknown": [np.full(300, np.nan)]}, "unknown record 1 has 0 usable"),
        ({"unknown": np.arange(300.0)}, "one row"),
        ({"unknown": [np.arange(300.0)], "preparation_error": 5}, "1 % is 0.01"),
    ],
)
def test_unusable_records_name_their_cause(options, cause):
    with pytest.raises(InputError, match=cause):
        calibrate(spin_model(), **options)


def decaying(decay):
    return Plan(np.exp(-decay * np.arange(100) / 100)[:, None, None] * np.diag([1, -1]), 100)


DECAY = Model(decaying, decay=(3, 5))
DECAYED = decaying(3).signal(np.diag([0.9, 0.1]))


def test_the_bias_of_a_noisy_tracked_shot_is_its_mean_pull_on_the_truth(monkeypatch):
    """Pairs of opposite noises cancel the first order, and leave the second with little scatter."""
    monkeypatch.setattr(pooling, "_PROBED", 1e-6)  # every axis in every shot
    pools = [None, None]
    for noise in np.random.default_rng(5).normal(0, 0.1, (40, 100)):
        for sign in (1, -1):
            shot = Tracker(DECAY, 0.1).track(DECAYED + sign * noise).evidence
            for k, each in enumerate((shot, shot._replace(second_order=None))):
                pools[k] = each if pools[k] is None else pools[k] + each
    corrected, plain = (pool.linear().expectation(np.diag([1, -1])).value - 0.8 for pool in pools)
    assert abs(corrected) < 0.4 * abs(plain), (corrected, plain)


def test_a_pool_of_faint_tracked_shots_keeps_an_error_for_the_bias_that_is_left():
    """Noise cancels to first order, so this is what a pool of any size would show."""
    model, rng, target = RfMicrowave(seed=1), np.random.default_rng(0), random_pure_state(16, 0)
    signal, tracker = model.signal(target / 2 + np.eye(16) / 32), Tracker(model, 0.01)
    noises = rng.normal(0, 0.01, (25, len(signal)))
    shots = [tracker.track(signal + sign * noise).evidence for noise in noises for sign in (1, -1)]
    found = combine(shots).expectation(target)
    assert 0.2 < abs(found.value - 17 / 32) / found.budget["calibration"] < 3
    assert not shots[0].linear().expectation(target).budget["calibration"]
    restored = combine([Evidence.from_arrays(shot.to_arrays()) for shot in shots]).expectation(target)
    assert restored.budget == pytest.approx(found.budget) and restored.value == pytest.approx(found.value)


def test_evidence_that_was_stored_with_a_bias_alone_still_pools():
    shot = Tracker(DECAY, 0.1).track(DECAYED).evidence
    shot = shot._replace(second_order=shot.second_order._replace(bias=np.full(4, 0.5)))
    stored = {name: array for name, array in shot.to_arrays().items() if name not in ("own_bias", "excess")}
    assert np.allclose((Evidence.from_arrays(stored) + shot).b, 2 * shot.b - 1)


def test_a_bias_that_only_some_shots_work_out_is_right_on_average(monkeypatch):
    calls = []
    monkeypatch.setattr("streamqt.calibration.shot.second_order", lambda *given: calls.append(given))
    Tracker(DECAY, 0.1).track(DECAYED + np.random.default_rng(5).normal(0, 0.1, 100))
    rng = np.random.default_rng(6)
    monkeypatch.setattr(np.random, "default_rng", lambda seed: rng)
    drawn = np.array([np.ravel(pooling.second_order(*calls[-1])[:2]) for _ in range(1500)])
    assert 0 < drawn.any(axis=1).sum() < len(drawn)
    monkeypatch.setattr(pooling, "_PROBED", 1e-6)
    whole, error = np.ravel(pooling.second_order(*calls[-1])[:2]), drawn.std(axis=0) / np.sqrt(len(drawn))
    assert np.linalg.norm(drawn.mean(axis=0) - whole) < 4 * np.linalg.norm(error) < np.linalg.norm(whole) / 2
