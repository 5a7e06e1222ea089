import numpy as np
import pytest
import qutip

from streamqt import InputError, fidelity, purity
from streamqt.states import (
    coherent_state,
    load_state,
    named_state,
    random_mixed_state,
    random_pure_state,
    spin_matrices,
)


@pytest.mark.parametrize("seed", range(20))
def test_fidelity_is_exact_for_pure_and_rank_deficient_states(seed):
    dim = 2 + 3 * (seed % 11)
    pure, mixed = random_pure_state(dim, seed), random_mixed_state(dim, seed + 100, rank=2)
    assert fidelity(pure, mixed) == pytest.approx(np.vdot(pure, mixed).real, abs=1e-14)
    assert fidelity(mixed, pure) == pytest.approx(np.vdot(pure, mixed).real, abs=1e-14)
    for rho in (pure, mixed):
        assert 1 - 1e-13 < fidelity(rho, rho) <= 1


def test_fidelity_of_mixed_states_matches_closed_forms_and_qutip():
    assert fidelity(np.diag([0.5, 0.5, 0]), np.diag([0, 0.2, 0.8])) == pytest.approx(0.1, abs=1e-15)
    a, b = qutip.Qobj(random_mixed_state(5, 0)), qutip.Qobj(random_mixed_state(5, 1))
    assert fidelity(a, b) == pytest.approx(qutip.fidelity(a, b) ** 2, abs=1e-10)
    assert purity(a) == pytest.approx(a.purity())


def test_a_linear_estimate_keeps_its_unbiased_overlap():
    assert fidelity(np.diag([1.02, -0.02]), [1, 0]) == pytest.approx(1.02)
    assert fidelity([0, 1], np.diag([1.02, -0.02])) == pytest.approx(-0.02)


@pytest.mark.parametrize("spin", [0.5, 3, 4])
def test_spins_follow_qutips_conventions(spin):
    for ours, theirs in zip(spin_matrices(spin), qutip.jmat(spin), strict=True):
        np.testing.assert_allclose(ours, theirs.full(), atol=1e-14)
    assert fidelity(coherent_state(spin, 1.1, -2.3), qutip.spin_coherent(spin, 1.1, -2.3)) == pytest.approx(1)


def test_named_states():
    assert np.vdot(spin_matrices(3)[1], named_state("coherent", 7)).real == pytest.approx(3)
    assert np.vdot(spin_matrices(4)[0], named_state("coherent:-x", 16)[:9, :9]).real == pytest.approx(-4)
    assert named_state("cat", 7)[0, 6] == pytest.approx(0.5)
    squeezed = (-0.5j * qutip.jmat(4, "z") ** 2).expm() * qutip.spin_coherent(4, np.pi / 2, 0)
    ket = np.concatenate([squeezed.full().ravel(), np.array([1, 0, 0, 0, 0, 0, 1]) / 2**0.5]) / 2**0.5
    assert fidelity(named_state("paper", 16), ket) == pytest.approx(1)


def test_random_states_have_the_hilbert_schmidt_mean_purity():
    rng = np.random.default_rng(0)
    assert np.mean([purity(random_mixed_state(4, rng)) for _ in range(2000)]) == pytest.approx(
        8 / 17, abs=0.005
    )


@pytest.mark.parametrize("shape", [(2,), (2, 1), (1, 2)])
def test_kets_load_from_npy(tmp_path, shape):
    np.save(tmp_path / "ket.npy", np.reshape([0.6, 0.8j], shape))
    np.testing.assert_allclose(load_state(tmp_path / "ket.npy", 2), [[0.36, -0.48j], [0.48j, 0.64]])


@pytest.mark.parametrize(
    ("array", "cause"),
    [
        (np.array([1.0, 1.0]), "not normalised"),
        (np.array([1.0, 0, 0]), "dimension 3"),
        (np.diag([1.5, -0.5]), "not positive"),
        (np.array([[1, 1], [0, 0]]), "not Hermitian"),
        (np.array([np.nan, 1]), "finite"),
        (np.array([{}, {}]), "not a .npy array of numbers"),
    ],
)
def test_bad_state_files_are_refused(tmp_path, array, cause):
    np.save(tmp_path / "state.npy", array)
    with pytest.raises(InputError, match=cause):
        load_state(tmp_path / "state.npy", 2)


@pytest.mark.parametrize(
    ("name", "cause"), [("paper", "dimension 16"), ("basis:7", "below"), ("dog", "names are")]
)
def test_bad_names_are_refused(name, cause):
    with pytest.raises(InputError, match=cause):
        named_state(name, 7)
