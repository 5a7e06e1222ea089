import numpy as np
import pytest

from streamqt import InputError
from streamqt.labels import manifolds
from streamqt.states import coherent_state, random_mixed_state, spin_matrices
from streamqt.views import spin_wigner

THETA = np.linspace(0, np.pi, 9)
PHI = np.linspace(-3, 3, 11)


def sphere(size):
    """Nodes and weights that integrate products of two Wigner functions exactly."""
    cosines, weights = np.polynomial.legendre.leggauss(size + 1)
    phi = np.arange(2 * size + 1) * 2 * np.pi / (2 * size + 1)
    return np.arccos(cosines), phi, weights[:, None] * 2 * np.pi / len(phi)


def directions(theta, phi):
    theta = theta[:, None]
    return np.array(
        np.broadcast_arrays(np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta))
    )


def test_a_qubit_follows_its_bloch_vector():
    bloch = np.array([0.3, -0.5, 0.6])
    rho = np.eye(2) / 2 + np.tensordot(bloch, spin_matrices(0.5), 1)
    expected = (1 + np.sqrt(3) * np.tensordot(bloch, directions(THETA, PHI), 1)) / (4 * np.pi)
    np.testing.assert_allclose(spin_wigner(rho, THETA, PHI), expected, atol=1e-14)


@pytest.mark.parametrize("size", [2, 4, 7, 9])
def test_agrees_with_qutip(size):
    qutip = pytest.importorskip("qutip")
    rho = random_mixed_state(size, size)
    theirs = qutip.spin_wigner(qutip.Qobj(rho), THETA, PHI)[0].T
    ours = spin_wigner(qutip.Qobj(rho), THETA, PHI)
    np.testing.assert_allclose(ours, theirs * np.sqrt(size / (4 * np.pi)), atol=1e-12)


@pytest.mark.parametrize("size", [3, 8, 33, 64])
def test_integrals_give_the_trace_the_overlap_and_the_spin(size):
    a, b = 0.4 * random_mixed_state(size, 1, rank=2), random_mixed_state(size, 2, rank=1)
    theta, phi, weights = sphere(size)
    first, second = spin_wigner(a, theta, phi), spin_wigner(b, theta, phi)
    spin = (size - 1) / 2
    assert np.sum(weights * first) == pytest.approx(0.4)
    assert 4 * np.pi / size * np.sum(weights * first * second) == pytest.approx(np.trace(a @ b).real)
    moments = np.sqrt(spin * (spin + 1)) * np.sum(weights * second * directions(theta, phi), axis=(1, 2))
    np.testing.assert_allclose(moments, [np.trace(b @ f).real for f in spin_matrices(spin)], atol=1e-10)


def test_a_coherent_state_peaks_where_it_points():
    values = spin_wigner(coherent_state(4, THETA[3], PHI[8]), THETA, PHI)
    assert np.unravel_index(values.argmax(), values.shape) == (3, 8)


@pytest.mark.parametrize("state", [np.ones((2, 3)), [[1, 1], [0, 0]], [np.nan, 1], [0, 0], "cat"])
def test_what_is_no_state_is_refused(state):
    with pytest.raises(InputError):
        spin_wigner(state, THETA, PHI)


def test_labels_spell_out_manifolds_only_when_whole_and_in_order():
    found = manifolds(["|1/2,1/2⟩", "|1/2,-1/2⟩", "|0,0⟩", "|1,+1⟩", "|1,0⟩", "|1,−1⟩"])
    assert [(float(m.spin), m.rows) for m in found] == [
        (0.5, slice(0, 2)),
        (0, slice(2, 3)),
        (1, slice(3, 6)),
    ]
    for labels in (["|1,-1⟩", "|1,0⟩", "|1,1⟩"], ["|1,1⟩", "|1,0⟩"], ["up", "down"], ["|-1,0⟩", "|-1,-1⟩"]):
        assert manifolds(labels) == []
