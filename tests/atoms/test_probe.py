import itertools

import numpy as np
import pytest
import qutip

from streamqt.atoms import ATOMS
from streamqt.atoms.atom import clebsch_gordan
from streamqt.atoms.probe import Probe
from streamqt.cesium import beta_coefficients, magic_detuning_hz
from streamqt.errors import InputError

CS = ATOMS["Cs133"]


def test_clebsch_gordan_agrees_with_qutip():
    for j1, j2, j in [(0.5, 3.5, 3), (0.5, 3.5, 4), (3, 1, 4), (0.5, 1, 0.5)]:
        for m1, m2 in itertools.product(np.arange(-j1, j1 + 1), np.arange(-j2, j2 + 1)):
            expected = qutip.clebsch(j1, j2, j, m1, m2, m1 + m2) if abs(m1 + m2) <= j else 0
            assert clebsch_gordan(j1, m1, j2, m2, j, m1 + m2) == pytest.approx(expected, abs=1e-12)


def test_excited_states_decay_with_the_d1_branching_ratios():
    strengths = (CS.dipole_raising("D1") ** 2).sum(axis=0)
    to_three = strengths[:, CS.block(3)].sum(axis=1)
    np.testing.assert_allclose(strengths.sum(axis=1), 1)
    np.testing.assert_allclose(to_three, np.where(CS.f == 4, 7 / 12, 1 / 4))


@pytest.mark.parametrize("detuning", [-3e9, 60e6, 291.89e6, 642.78e6, 20e9])
def test_jumps_return_what_the_effective_hamiltonian_loses(detuning):
    hamiltonian, jumps = (
        Probe(CS, "D1", detuning).effective_hamiltonian,
        Probe(CS, "D1", detuning).jump_operators,
    )
    returned = np.einsum("kab,kac->bc", jumps.conj(), jumps)
    np.testing.assert_allclose(returned, 1j * (hamiltonian - hamiltonian.conj().T), atol=1e-10)


@pytest.mark.parametrize("manifold", [3, 4])
def test_betas_rebuild_the_effective_hamiltonian(manifold):
    scalar, tensor = beta_coefficients(-1.3e9, manifold)
    fx, block = qutip.jmat(manifold, "x"), CS.block(manifold)
    rebuilt = scalar + tensor * (fx * fx - manifold * (manifold + 1) / 3)
    np.testing.assert_allclose(
        rebuilt.full(), Probe(CS, "D1", -1.3e9).effective_hamiltonian[block, block], atol=1e-10
    )


def test_the_published_values():
    scalar, tensor = beta_coefficients(642.78e6)
    assert (tensor.real, scalar.imag, tensor.imag) == pytest.approx((6.51, -0.229, 0.0052), rel=2e-3)
    magic = magic_detuning_hz()
    assert magic == pytest.approx(291.91e6, abs=0.01e6)
    assert beta_coefficients(magic)[0].real == pytest.approx(0, abs=1e-8)
    assert beta_coefficients(magic)[1].real == pytest.approx(1.77, abs=0.005)
    expected = CS.spin(3)[2] + 0.0626 * CS.spin(4)[2]
    np.testing.assert_allclose(Probe(CS, "D1", 291.89e6).faraday_observable, expected, atol=2e-4)


@pytest.mark.parametrize("arguments", [(0,), (1167e6,), (float("nan"),), ("1e9",), (3e8, 2)])
def test_betas_refuse_resonances_and_other_manifolds(arguments):
    with pytest.raises(InputError, match=r"detuning_hz|manifold"):
        beta_coefficients(*arguments)
