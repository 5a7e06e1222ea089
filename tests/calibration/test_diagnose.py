"""`diagnose`, on records from simulators that share no code with the models."""

import json
import tomllib

import numpy as np
import pytest

from streamqt import InputError, Model, Plan
from streamqt.atoms import LightShift
from streamqt.calibration import CalibrationError, diagnose
from streamqt.cli.main import main
from streamqt.models.experiment_file import experiment_from_dict
from streamqt.states import random_pure_state, spin_matrices
from tests.rough import Apparatus, Flaws

X, Y, Z = spin_matrices(1.5)
DRIVE = np.array([np.cos(p) * X + np.sin(p) * Y for p in np.random.default_rng(0).uniform(-np.pi, np.pi, 40)])
SIGMA, TIMES = 0.02, np.arange(400) / 2e5
SPREAD, VARIES, OFF = ("field_hz", "spread"), ("field_hz", "varies"), ("quadratic_hz", "offset")


def nucleus(**more):
    terms = {"field_hz": (Z, 0, 20), "quadratic_hz": (Z @ Z, 3e3, 0), "rabi_hz": (DRIVE, 5e3, 10)} | more
    terms = {name: (2 * np.pi * operator, *rest) for name, (operator, *rest) in terms.items()}
    return Model.from_master_equation(
        0 * Z, [], X, terms=terms, hold_s=5e-5, duration_s=2e-3, sample_rate_hz=2e5
    )


def shots(count=6, seed=0, gradient=0, ripple=0, quadratic=0, drift=20):
    """States, their records, and the rms of the field about each shot's mean."""
    rng, (nodes, weights) = (
        np.random.default_rng(seed),
        np.polynomial.hermite_e.hermegauss(9 if gradient else 1),
    )
    states, records, varied = [random_pure_state(4, rng) for _ in range(count)], [], []
    for rho in states:
        field = drift * rng.normal() + ripple * np.sin(2 * np.pi * (50 * (TIMES + 2.5e-6) + rng.random()))
        drive = (3e3 + quadratic) * Z @ Z + (5e3 + 10 * rng.normal()) * DRIVE.repeat(10, axis=0)
        energies, vectors = np.linalg.eigh((field + gradient * nodes[:, None])[..., None, None] * Z + drive)
        steps = (vectors * np.exp(-2j * np.pi * 5e-6 * energies)[..., None, :]) @ vectors.conj().swapaxes(
            2, 3
        )
        now, signal = np.array([rho] * len(nodes)), []
        for step in steps.swapaxes(0, 1):
            signal.append(np.average(np.einsum("ab,mba->m", X, now).real, weights=weights))
            now = step @ now @ step.conj().swapaxes(1, 2)
        records.append(signal + SIGMA * rng.normal(size=len(TIMES)))
        varied.append(field.var())
    return states, records, np.sqrt(np.mean(varied))


@pytest.mark.parametrize(
    ("flaws", "known"),
    [
        ({}, False),
        ({}, True),
        ({"gradient": 80}, False),
        ({"ripple": 200}, False),
        ({"quadratic": 25}, False),
        ({"gradient": 120, "ripple": 600, "quadratic": -150}, False),
    ],
)
def test_causes_are_named_alone_and_together(flaws, known):
    states, records, varied = shots(**flaws)
    found = diagnose(nucleus(), records, SIGMA, states if known else None)
    true = {SPREAD: flaws.get("gradient"), VARIES: varied * ("ripple" in flaws), OFF: flaws.get("quadratic")}
    assert {each[:2] for each in found} == {cause for cause, size in true.items() if size}
    assert all(abs(each.size - true[each[:2]]) < 4 * each.stderr < abs(each.size) for each in found)
    assert [each.chi2_gain for each in found] == sorted((each.chi2_gain for each in found), reverse=True)
    assert found.explained


def test_the_lines_mend_the_model():
    model, (states, records, _) = nucleus(), shots(3, gradient=80, ripple=200, quadratic=25)
    names = {"model": model}
    for suspect in diagnose(model, records, states=states):
        exec("\n".join(suspect.lines), names)
    assert diagnose(names["model"], records, SIGMA, states) == []


def test_two_causes_that_look_alike_are_said_to():
    states, records, _ = shots(quadratic=25)
    model = nucleus(transverse_hz=(X @ X + Y @ Y, 0, 0))
    (found,) = diagnose(model, records, SIGMA, states)
    assert {found[:2], *found.alike} == {OFF, ("transverse_hz", "offset")}
    assert "cannot be told apart" in str(found)


def test_more_drift_than_expected_is_no_suspect():
    found = diagnose(nucleus(), shots(8, drift=150)[1], SIGMA)
    assert found == [] and 75 < found.drifts["field_hz"] < 300


def test_what_nothing_absorbs_is_said_to_remain():
    states, records, _ = shots()
    found = diagnose(nucleus(), np.add(records, 0.03 * np.sin(2 * np.pi * 41e3 * TIMES)), SIGMA, states)
    assert found == [] and not found.explained and "6 of 6 records still misfit" in str(found)


def test_bad_input_is_named():
    model, (states, records, _) = nucleus(), shots(2)
    with pytest.raises(InputError, match="one for each of the 2 records"):
        diagnose(model, records, SIGMA, states[:1])
    with pytest.raises(InputError, match="0 were given"):
        diagnose(model, [], SIGMA)
    with pytest.raises(InputError, match="no settings"):
        diagnose(Model(lambda: Plan([Z] * 400)), records)
    with pytest.raises(CalibrationError, match="not in these records"):
        diagnose(model, [np.sin(2 * np.pi * 41e3 * TIMES)], SIGMA, states[0])


def test_the_command_gives_the_lines_for_an_experiment_file(tmp_path, capsys):
    model, rng = LightShift(atom="Rb85", duration_s=6e-4), np.random.default_rng(0)
    lab = Apparatus(model, Flaws().only("rf_drift", quadratic_hz=40, rf_spread=0.002))
    for name, rho in (("up", np.diag(np.eye(5)[0])), ("other", random_pure_state(5, 0))):
        np.save(
            tmp_path / f"{name}.npy", [lab.signal(rho, rng) + 0.001 * rng.normal(size=600) for _ in range(2)]
        )
    np.save(tmp_path / "state.npy", np.eye(5)[0])
    model.save(tmp_path / "lab.toml")
    files = [tmp_path / name for name in ("lab.toml", "oth*.npy", "state.npy", "up.npy")]
    assert main(["diagnose", *map(str, files[:2]), "--known", *map(str, files[2:]), "--json"]) == 0
    found = {each["setting"]: each for each in json.loads(capsys.readouterr().out)["suspects"]}
    assert {name: each["kind"] for name, each in found.items()} == {
        "quadratic_zeeman_hz": "offset",
        "larmor_hz": "spread",
    }
    mended = experiment_from_dict(model.to_dict() | tomllib.loads("\n".join(found["larmor_hz"]["lines"])))
    assert mended.learnt.terms["larmor_hz.variance"] == pytest.approx(35**2, rel=0.15)
    assert found["quadratic_zeeman_hz"]["size"] == pytest.approx(40, abs=2)
