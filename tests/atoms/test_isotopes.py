import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pylcp
import pytest

from streamqt import Estimator, fidelity
from streamqt.atoms import ATOMS, Atom, LightShift, RfMicrowave, beta_coefficients, magic_detuning_hz
from streamqt.errors import InputError, StreamqtWarning
from streamqt.models.experiment_file import load_experiment
from streamqt.simulation import noise_sigma, simulate_record
from streamqt.states import default_state, named_state, random_pure_state
from tests.atoms.unaveraged import distance, hyperfine_signal, unaveraged_states

DATA = Path(__file__).parents[1] / "data"
# Half-integer F, and an inverted ground state.
K40 = Atom(
    name="K40",
    nuclear_spin=4,
    ground_splitting_hz=-1285.79e6,
    g_i=0.00017649,
    d1_a_hz=-34.523e6,
    d1_linewidth_hz=5.956e6,
)
PROBE = {"probe_detuning_hz": 400e6, "scattering_rate_hz": 200}


def observed(model, states):
    return np.einsum("ab,iba->i", model.observable(), states).real


@pytest.mark.parametrize("name", ["rb87_d1", "rb85_d2", "slow_controls"])
def test_signals_match_the_references(name):
    keys = dict(np.load(DATA / f"{name}.npz"))
    states, signals = keys.pop("states"), keys.pop("signals")
    model = RfMicrowave(**{key: value if value.ndim else value.item() for key, value in keys.items()})
    assert max(map(distance, model.signal(states), signals)) < 5e-4


@pytest.mark.parametrize("name", ATOMS)
def test_constants_and_zeeman_energies_agree_with_pylcp(name):
    ours, theirs = ATOMS[name], pylcp.atom(name)
    ground, d1, d2 = theirs.state[:3]
    assert (ours.nuclear_spin, ours.g_i) == (theirs.I, pytest.approx(theirs.gI))
    assert ours.ground_splitting_hz == pytest.approx(ground.Ahfs * ours.upper, rel=1e-9)
    assert ours.g_j == pytest.approx(ground.gJ, rel=2e-5)
    for line, state in (("D1", d1), ("D2", d2)):
        assert ours.constants(line) == pytest.approx((state.Ahfs, state.Bhfs, state.gammaHz), rel=3e-4)
    # pylcp's nuclear moment has the wrong sign between manifolds, which is worth hertz; so I_z is F_z − J_z.
    steady, minus_j, (_, m) = pylcp.hamiltonians.hyperfine_coupled(
        0.5, theirs.I, 1, 0, ground.Ahfs, muB=1, return_basis=True
    )
    moment = -ours.g_j * minus_j[1] + theirs.gI * (np.diag(m) + minus_j[1])
    for bias in (1e6, 3e7):
        levels = np.linalg.eigvalsh(steady + bias / ours.g_factor(ours.upper) * moment)
        hyperfine = ground.Ahfs / 2 * np.where(ours.is_upper, theirs.I, -theirs.I - 1)
        np.testing.assert_allclose(np.sort(ours.zeeman_hz(bias) + hyperfine), levels, rtol=0, atol=0.01)


@pytest.mark.parametrize("name", ["Rb87", "Rb85", "Cs133"])
@pytest.mark.parametrize(("line", "j"), [("D1", 0.5), ("D2", 1.5)])
def test_dipole_elements_and_excited_energies_agree_with_pylcp(name, line, j):
    atom = ATOMS[name]
    # Its F and m rise where ours fall, and its operators lower.
    theirs = pylcp.hamiltonians.dqij_two_hyperfine_manifolds(0.5, j, atom.nuclear_spin)[::-1, ::-1, ::-1]
    theirs, ours = theirs.transpose(0, 2, 1), atom.dipole_raising(line)
    np.testing.assert_allclose(ours**2, theirs**2, atol=1e-12)
    # Signs, through what the excited states' phases cannot change: two-photon elements within a manifold.
    within = atom.f[:, None] == atom.f
    ours, theirs = (d[0].T @ (d[2] * np.arange(1, len(d[2]) + 1)[:, None]) * within for d in (ours, theirs))
    np.testing.assert_allclose(ours, theirs, atol=1e-12)
    energies = pylcp.hamiltonians.hyperfine_coupled(j, atom.nuclear_spin, 1, 0, *atom.constants(line)[:2])[0]
    assert np.ptp(energies.diagonal()[::-1] - atom.excited_hz(line)) < 1e-3


@pytest.mark.parametrize("keys", [{"atom": "K39", "line": "D2"}, {"atom": "Na23"}, {"atom": K40, **PROBE}])
def test_other_atoms_agree_with_the_unaveraged_master_equation(keys):
    model = RfMicrowave(duration_s=40e-6, bias_offset_hz=300, **keys)
    rho = random_pure_state(model.dim, 1)
    assert distance(model.signal(rho), observed(model, unaveraged_states(model, rho))) < 2e-4


@pytest.mark.parametrize("atom", ["Rb85", "Na23"])
def test_field_mixing_brings_the_model_to_the_whole_hyperfine_hamiltonian(atom):
    alone = {"mw_hz": 0, "scattering_rate_hz": 0, "phi_x": np.zeros(67), "phi_y": np.ones(67)}
    model = RfMicrowave(atom=atom, **alone)
    rho = random_pure_state(model.dim, 3)
    exact = hyperfine_signal(model, rho)
    assert distance(replace(model, field_mixing=True).signal(rho), exact) < 0.2 * distance(
        model.signal(rho), exact
    )


@pytest.mark.parametrize("protocol", [RfMicrowave, LightShift])
@pytest.mark.parametrize("line", ["D1", "D2"])
@pytest.mark.parametrize("atom", ATOMS)
@pytest.mark.long
def test_defaults_are_complete_and_give_pure_states_back(protocol, atom, line):
    with warnings.catch_warnings(action="error"):
        plan = protocol(atom=atom, line=line).plan()
    estimator, fidelities = Estimator(plan), []
    for rng in map(np.random.default_rng, range(8)):
        rho = random_pure_state(plan.dim, rng)
        estimator.reset()
        estimator.update(simulate_record(plan, rho, noise_sigma(plan, rho, snr=100), seed=rng))
        fidelities.append(fidelity(rho, estimator.physical().rho))
    assert estimator.linear().rank == plan.dim**2 - 1
    assert np.mean(fidelities) >= 0.997


def test_names_follow_the_atom():
    model = RfMicrowave(atom="87rb", line="d2", duration_s=1e-5)
    assert (model.atom, model.line, model.labels[0], model.labels[-1]) == ("Rb87", "D2", "|2,2⟩", "|1,-1⟩")
    named = model.observables()
    assert np.vdot(named["Fy2"], named_state("coherent", 8, model.labels)) == pytest.approx(2)
    assert np.vdot(named["P1"], named_state("paper", 8, model.labels)) == pytest.approx(0.5)
    assert default_state(8, model.labels) == "paper"
    assert default_state(3, LightShift(atom="Rb87").labels) == default_state(8) == "cat"
    assert named_state("cat", 8)[0, 7] == pytest.approx(0.5)
    assert replace(RfMicrowave(), atom="Rb85").g_ratio == ATOMS["Rb85"].g_ratio
    assert RfMicrowave(atom="Rb85", g_ratio=1.002).g_ratio == 1.002


def test_an_isotope_of_the_users_is_saved_whole(tmp_path):
    model = LightShift(atom=K40, **PROBE)
    model.save(tmp_path / "k40.toml")
    assert load_experiment(tmp_path / "k40.toml") == model
    assert (model.dim, model.labels[0]) == (8, "|7/2,7/2⟩")
    assert "P7/2" in model.observables()


def test_magic_detunings_cancel_the_scalar_shift_or_are_refused():
    for line in ("D1", "D2"):
        scalar, _ = beta_coefficients(magic_detuning_hz("Rb87", line), atom="Rb87", line=line)
        assert scalar.real == pytest.approx(0, abs=1e-7)
    with pytest.raises(InputError, match="K39 has no magic detuning"):
        magic_detuning_hz("K39")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"atom": "Rb"}, 'one of "Cs133", "Rb87"'),
        ({"line": "D3"}, "line must be"),
        ({"atom": K40}, "probe_detuning_hz has no default"),
        ({"atom": K40, "line": "D2", **PROBE}, "needs atom.d2_a_hz"),
        ({"atom": {"nuclear_spin": 1.5}}, "lacks ground_splitting_hz and g_i"),
        ({"atom": {**K40.to_dict(), "ground_splitting_hz": 1285.79}}, "ground_splitting_hz must be from"),
        ({"atom": {**K40.to_dict(), "nuclear_spin": 1.2}}, "nuclear_spin"),
        ({"atom": {**K40.to_dict(), "spin": 4}}, "unknown key 'spin' in atom"),
        ({"atom": "K39", "bias_hz": 2e7}, "bias_hz.*hyperfine splitting of K39"),
        ({"atom": "K39", "line": "D2", "probe_detuning_hz": 20e6}, "probe_detuning_hz.*resonance"),
    ],
)
def test_impossible_atoms_are_refused_by_key(keys, message):
    with pytest.raises(InputError, match=message):
        RfMicrowave(**keys)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"bias_hz": 2e6}, "bias_hz.*mixes its manifolds"),
        ({"probe_detuning_hz": -35e6}, "probe_detuning_hz.*which bias_hz moves"),
        ({"probe_detuning_hz": 5e10}, "between the D lines"),
    ],
)
def test_a_small_splitting_warns_by_key(keys, message):
    with pytest.warns(StreamqtWarning, match=message):
        RfMicrowave(atom="K39", **keys)
