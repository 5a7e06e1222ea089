"""An alkali atom as a value: its constants, ground states, Zeeman energies and dipole operators.

The basis is the upper manifold, F = I + ½, with m = F…−F, and then the lower one, F = I − ½, with
Condon–Shortley phases. The names stay with F even where the hyperfine structure is inverted.
"""

from __future__ import annotations

from dataclasses import asdict, dataclass, fields
from functools import cache, cached_property
from math import factorial, prod, sqrt
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from streamqt.checks import real_number
from streamqt.errors import InputError
from streamqt.labels import spin_name
from streamqt.states import spin_matrices

# The electron's angular momentum J' in the excited state of each line.
LINES = {"D1": 0.5, "D2": 1.5}
# Past this, the microwaves' harmonics outrun the grid of the Floquet solver.
_HIGHEST_SPIN = 4.5


def clebsch_gordan(j1: float, m1: float, j2: float, m2: float, j: float, m: float) -> float:
    """⟨j m | j1 m1; j2 m2⟩, by Racah's formula."""
    if m1 + m2 != m or abs(m) > j or abs(m1) > j1 or abs(m2) > j2 or not abs(j1 - j2) <= j <= j1 + j2:
        return 0.0

    def product(*values: float) -> int:
        return prod(factorial(round(value)) for value in values)

    triangle = product(j + j1 - j2, j - j1 + j2, j1 + j2 - j) / product(j1 + j2 + j + 1)
    norm = sqrt((2 * j + 1) * triangle * product(j + m, j - m, j1 - m1, j1 + m1, j2 - m2, j2 + m2))
    first = round(max(0, j2 - j - m1, j1 - j + m2))
    last = round(min(j1 + j2 - j, j1 - m1, j2 + m2))
    return norm * sum(
        (-1) ** k / product(k, j1 + j2 - j - k, j1 - m1 - k, j2 + m2 - k, j - j2 + m1 + k, j - j1 - m2 + k)
        for k in range(first, last + 1)
    )


def _projections(spin: float) -> np.ndarray:
    return np.arange(spin, -spin - 1, -1)


def _levels(j: float, i: float) -> np.ndarray:
    """(2, n): F and m of the states that J and I couple to, both falling."""
    return np.array([(f, m) for f in np.arange(i + j, abs(i - j) - 0.5, -1) for m in _projections(f)]).T


def _coupling(j: float, i: float) -> np.ndarray:
    """⟨F m | m_J m_I⟩."""
    pairs = [(mj, mi) for mj in _projections(j) for mi in _projections(i)]
    return np.array([[clebsch_gordan(j, mj, i, mi, f, m) for mj, mi in pairs] for f, m in _levels(j, i).T])


@cache
def _dipole_raising(j: float, i: float) -> np.ndarray:
    electron = [
        [[clebsch_gordan(0.5, low, 1, q, j, high) for low in (0.5, -0.5)] for high in _projections(j)]
        for q in (-1, 0, 1)
    ]
    result = _coupling(j, i) @ np.kron(electron, np.eye(round(2 * i + 1))) @ _coupling(0.5, i).T
    result.setflags(write=False)
    return result


@dataclass(frozen=True, kw_only=True)
class Atom:
    """The constants of one isotope. Only those of the line that is probed are needed.

    ground_splitting_hz: E(F = I + ½) − E(F = I − ½), negative if the structure is inverted.
    g_j, g_i: in H = μ_B B (g_j J_z + g_i I_z), so g_i is small, and negative for a positive nuclear moment.
    d1_a_hz, d2_a_hz, d2_b_hz: the excited states' magnetic dipole and electric quadrupole constants.
    d1_linewidth_hz, d2_linewidth_hz: Γ/2π.
    fine_splitting_hz: from D1 to D2. It serves only to warn of a probe that would feel both lines.
    """

    name: str = "custom"
    nuclear_spin: float
    ground_splitting_hz: float
    g_j: float = 2.0023193
    g_i: float
    d1_a_hz: float | None = None
    d1_linewidth_hz: float | None = None
    d2_a_hz: float | None = None
    d2_b_hz: float | None = None
    d2_linewidth_hz: float | None = None
    fine_splitting_hz: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not (self.name.isprintable() and 0 < len(self.name) <= 40):
            raise InputError(f"atom.name must be 1 to 40 printable characters, got {self.name!r:.60}")
        for each in fields(self)[1:]:
            if (value := getattr(self, each.name)) is not None or each.default is not None:
                object.__setattr__(self, each.name, real_number(value, f"atom.{each.name}"))
        if self.nuclear_spin % 0.5 or not 1 <= self.nuclear_spin <= _HIGHEST_SPIN:
            raise InputError(
                f"atom.nuclear_spin must be a multiple of 0.5 from 1 to {_HIGHEST_SPIN}, "
                f"got {self.nuclear_spin:g}"
            )
        # Wide enough for any alkali, and narrow enough to catch megahertz and nuclear magnetons.
        for key, low, high, signed, unit in (
            ("ground_splitting_hz", 1e7, 1e12, True, "Hz"),
            ("g_j", 1.5, 2.5, False, "Bohr magnetons"),
            ("g_i", 0, 0.01, True, "Bohr magnetons"),
            ("d1_a_hz", 1e4, 1e11, True, "Hz"),
            ("d2_a_hz", 1e4, 1e11, True, "Hz"),
            ("d2_b_hz", 0, 1e11, True, "Hz"),
            ("d1_linewidth_hz", 1e4, 1e9, False, "Hz"),
            ("d2_linewidth_hz", 1e4, 1e9, False, "Hz"),
            ("fine_splitting_hz", 1e9, 1e15, False, "Hz"),
        ):
            value = getattr(self, key)
            if value is not None and not low <= (abs(value) if signed else value) <= high:
                size = " in size" * signed
                raise InputError(f"atom.{key} must be from {low:g} to {high:g} {unit}{size}, got {value:g}")

    def to_dict(self) -> dict[str, Any]:
        return {key: value for key, value in asdict(self).items() if value is not None}

    @property
    def upper(self) -> float:
        return self.nuclear_spin + 0.5

    @property
    def lower(self) -> float:
        return self.nuclear_spin - 0.5

    @cached_property
    def f(self) -> np.ndarray:
        """F of each ground state."""
        return _levels(0.5, self.nuclear_spin)[0]

    @cached_property
    def m(self) -> np.ndarray:
        """m of each ground state."""
        return _levels(0.5, self.nuclear_spin)[1]

    @cached_property
    def is_upper(self) -> np.ndarray:
        return self.f == self.upper

    @property
    def labels(self) -> list[str]:
        return [f"|{spin_name(f)},{spin_name(m)}⟩" for f, m in zip(self.f, self.m, strict=True)]

    def block(self, f: float) -> slice:
        """The rows of one manifold."""
        split = round(2 * self.upper + 1)
        return slice(0, split) if f == self.upper else slice(split, len(self.f))

    def projector(self, f: float) -> np.ndarray:
        return np.diag(np.where(self.f == f, 1.0, 0.0))

    def spin(self, f: float) -> np.ndarray:
        """(F_x, F_y, F_z) of one manifold, zero on the other."""
        blocks = [np.array(spin_matrices(each)) * (each == f) for each in (self.upper, self.lower)]
        return np.array([block_diag(*pair) for pair in zip(*blocks, strict=True)], dtype=complex)

    def g_factor(self, f: float) -> float:
        """g_F, with the nucleus's part."""
        electron = (1 if f == self.upper else -1) / (2 * self.nuclear_spin + 1)
        return self.g_j * electron + self.g_i * (1 - electron)

    @property
    def g_ratio(self) -> float:
        """|g_F| of the lower manifold over that of the upper."""
        twice = 2 * self.nuclear_spin
        return (self.g_j - (twice + 2) * self.g_i) / (self.g_j + twice * self.g_i)

    def field_parameter(self, bias_hz: float) -> float:
        """Breit and Rabi's x, in the field where the upper manifold's Larmor frequency is `bias_hz`."""
        return (self.g_j - self.g_i) * bias_hz / (self.g_factor(self.upper) * self.ground_splitting_hz)

    def zeeman_hz(self, bias_hz: float, g_ratio: float | None = None) -> np.ndarray:
        """The exact (Breit–Rabi) shift of each ground state. A `g_ratio` replaces the linear part's own."""
        x, tilt = self.field_parameter(bias_hz), self.m / self.upper
        # √(1 + 2·tilt·x + x²) − (1 + tilt·x), in a form that loses no digits.
        curved = x**2 * (1 - tilt**2) / (np.sqrt(1 + 2 * tilt * x + x**2) + 1 + tilt * x)
        curved *= self.ground_splitting_hz / 2
        ratio = self.g_ratio if g_ratio is None else g_ratio
        return np.where(self.is_upper, bias_hz * self.m + curved, -ratio * bias_hz * self.m - curved)

    def moment(self, bias_hz: float) -> np.ndarray:
        """(3, d, d): (g_J J + g_I I)/g_F of the upper manifold, between the eigenstates in this bias."""
        electron, nucleus = np.array(spin_matrices(0.5)), np.array(spin_matrices(self.nuclear_spin))
        apart = self.g_j * np.kron(electron, np.eye(len(nucleus[0]))) + self.g_i * np.kron(np.eye(2), nucleus)
        coupling = _coupling(0.5, self.nuclear_spin)
        moment = coupling @ apart @ coupling.T / self.g_factor(self.upper)
        # The field turns each pair of states of one m into each other, by the angle of a two-level problem.
        hamiltonian = bias_hz * moment[2].real + self.ground_splitting_hz * self.projector(self.upper)
        states = np.eye(len(self.m))
        for high, low in np.argwhere((self.m[:, None] == self.m) & (self.f[:, None] > self.f)):
            angle = (
                np.arctan(2 * hamiltonian[high, low] / (hamiltonian[high, high] - hamiltonian[low, low])) / 2
            )
            states[high, high] = states[low, low] = np.cos(angle)
            states[low, high], states[high, low] = np.sin(angle), -np.sin(angle)
        return states.T @ moment @ states

    def constants(self, line: str) -> tuple[float, float, float]:
        """A, B and Γ/2π of a line's excited state, in Hz."""
        keys = [f"{line.lower()}_{name}_hz" for name in ("a", "b", "linewidth")]
        a, b, width = values = [getattr(self, key, 0.0) for key in keys]
        if None in values:
            raise InputError(f'line = "{line}" needs atom.{keys[values.index(None)]}')
        return a, b, width

    def excited_hz(self, line: str) -> np.ndarray:
        """The hyperfine energy of each excited state, from that of F' = I − ½. F' and m' fall."""
        (a, b, _), i, j = self.constants(line), self.nuclear_spin, LINES[line]
        f = np.append(_levels(j, i)[0], self.lower)
        k = f * (f + 1) - i * (i + 1) - j * (j + 1)
        energies = a * k / 2
        if b:
            quadrupole = 1.5 * k * (k + 1) - 2 * i * (i + 1) * j * (j + 1)
            energies += b * quadrupole / (4 * i * (2 * i - 1) * j * (2 * j - 1))
        return energies[:-1] - energies[-1]

    def dipole_raising(self, line: str) -> np.ndarray:
        """e_q·D† for q = −1, 0, +1: (3, excited, ground), with Σ_q D†_q D_q = 1.

        Light acts on the electron alone, so this is J = ½ → J' carried to the coupled bases. It equals the
        usual product of a Clebsch–Gordan coefficient and a 6j symbol.
        """
        return _dipole_raising(LINES[line], self.nuclear_spin)
