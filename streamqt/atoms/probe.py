"""The x-polarised probe, with the excited states eliminated: light shift, scattering and Faraday rotation.

A detuning Δ_c is laser minus transition, from F=3 → F'=3, in Hz. Operators are in units of the characteristic
scattering rate γ_sc = Ω²Γ/(4Δ_c²).
"""

from __future__ import annotations

import numpy as np
from scipy.optimize import brentq

from streamqt.atoms import atom
from streamqt.atoms.atom import BLOCK, LINEWIDTH_HZ
from streamqt.checks import real_number
from streamqt.errors import InputError

_CLOSEST_LINEWIDTHS = 5


def _detunings(detuning_hz: float) -> np.ndarray:
    """Δ_F'F in Hz, (16 excited, 16 ground)."""
    upper = atom.F == 4
    return detuning_hz - atom.EXCITED_SPLITTING_HZ * upper[:, None] + atom.GROUND_SPLITTING_HZ * upper


def check_detuning(detuning_hz: float, name: str = "probe_detuning_hz") -> None:
    """Refuse a probe so near a line that the excited states cannot be eliminated, or off the D1 line."""
    if abs(real_number(detuning_hz, name)) > 1e12:
        raise InputError(f"{name} must lie within 1e12 Hz of the D1 line, got {detuning_hz:g}")
    nearest = np.abs(_detunings(detuning_hz)).min()
    if nearest < _CLOSEST_LINEWIDTHS * LINEWIDTH_HZ:
        raise InputError(
            f"{name} = {detuning_hz:g} is {nearest:g} Hz from a resonance, and the model needs at least "
            f"{_CLOSEST_LINEWIDTHS * LINEWIDTH_HZ:g} Hz (the unit is Hz: write 291.89 MHz as 291.89e6)"
        )


def _absorption(detuning_hz: float) -> tuple[np.ndarray, np.ndarray]:
    """D†·x, and the same over Δ_F'F + iΓ/2."""
    minus, _, plus = atom.dipole_raising()
    along_x = (minus - plus) / np.sqrt(2)
    return along_x, along_x / (_detunings(detuning_hz) + 0.5j * LINEWIDTH_HZ)


def _within_manifolds(operator: np.ndarray) -> np.ndarray:
    return operator * (atom.F[:, None] == atom.F)


def effective_hamiltonian(detuning_hz: float) -> np.ndarray:
    """H_eff/γ_sc, (16, 16): the Hermitian part is the light shift, the rest the loss by scattering."""
    along_x, amplitude = _absorption(detuning_hz)
    return detuning_hz**2 / LINEWIDTH_HZ * _within_manifolds(along_x.T @ amplitude)


def light_shift(detuning_hz: float) -> np.ndarray:
    """The Hermitian part of H_eff/γ_sc, (16, 16)."""
    hamiltonian = effective_hamiltonian(detuning_hz)
    return (hamiltonian + hamiltonian.conj().T) / 2


def jump_operators(detuning_hz: float) -> np.ndarray:
    """√(Γ/γ_sc) W, (9, 16, 16): for each emitted polarisation, F kept, 3 → 4, and 4 → 3.

    The photons of the two F-keeping processes share a frequency, so they are one operator, which carries
    coherence between the manifolds.
    """
    _, amplitude = _absorption(detuning_hz)
    scattering = detuning_hz * atom.dipole_raising().transpose(0, 2, 1) @ amplitude
    change = atom.F[:, None] - atom.F
    return np.concatenate([scattering * (change == step) for step in (0, 1, -1)])


def faraday_observable(detuning_hz: float) -> np.ndarray:
    """Σ_F' C⁽¹⁾_F'F F_z/Δ_F'F, (16, 16), scaled so that its F=3 block is F_z."""
    minus, _, plus = atom.dipole_raising()
    rotation = ((plus**2 - minus**2) / _detunings(detuning_hz)).sum(axis=0)
    scale = rotation[atom.LEVELS.index((3, 1))]
    if abs(scale) < 1e-6 * np.abs(rotation).max():
        raise InputError(f"probe_detuning_hz = {detuning_hz:g} is where F=3 gives no Faraday rotation")
    return np.diag(rotation / scale)


def beta_coefficients(detuning_hz: float, manifold: int = 3) -> tuple[complex, complex]:
    """(β⁽⁰⁾, β⁽²⁾) in H_eff = γ_sc [β⁽⁰⁾ + β⁽²⁾ (F_x² − F(F+1)/3)], on the manifold F = 3 or 4."""
    check_detuning(detuning_hz, "detuning_hz")
    if manifold not in BLOCK:
        raise InputError(f"manifold must be 3 or 4, got {manifold!r}")
    block = BLOCK[manifold]
    hamiltonian = effective_hamiltonian(detuning_hz)[block, block]
    fx = atom.spin(manifold)[0][block, block]
    tensor = fx @ fx - manifold * (manifold + 1) / 3 * np.eye(len(fx))
    return complex(hamiltonian.trace() / len(fx)), complex(
        np.vdot(tensor, hamiltonian) / np.vdot(tensor, tensor)
    )


def magic_detuning_hz() -> float:
    """The detuning between the two F=3 lines at which the scalar light shift of F=3, Re β⁽⁰⁾, vanishes."""
    margin = 2 * _CLOSEST_LINEWIDTHS * LINEWIDTH_HZ
    return float(
        brentq(
            lambda hz: beta_coefficients(hz)[0].real, margin, atom.EXCITED_SPLITTING_HZ - margin, xtol=1e-3
        )
    )
