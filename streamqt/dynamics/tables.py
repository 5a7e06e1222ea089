"""The unitary of every step of a record at trial values, without integrating again.

The logarithm of a step's unitary is very nearly linear in the fields, so it is tabulated once with its
slopes. A field that varies slowly within the record adds its own multiple of the slope to each kind of step.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from streamqt.dynamics import packed
from streamqt.dynamics.propagation import Progress, Propagated
from streamqt.dynamics.stepping import Steps, System, halvings
from streamqt.sampling import Grid

Values = Mapping[str, float]

# How far the steps go past the model's last sample, for records that start later.
MARGIN_S = 100e-6
# As shares of a field's width: the step of a slope of the exponents, and of the unitaries.
_CHORD, _NUDGE = 0.01, 1e-6
# Slopes follow the unitaries stretch by stretch. This many matrix elements are kept for each field.
_STRETCH_ELEMENTS = 110_000


class Roles(NamedTuple):
    """How a system's settings act. Any other may change only the observable or the classes of atoms.

    widths: for every setting and field, a change that is large but plausible.
    linear: the fields, which act on H through `System.generators`.
    retiming: those that need a new `System`. In a linear one, that matters only to exact signals.
    power: the setting, if any, to which the dissipator is proportional. origin: that which moves the grid.
    mixing: whether the drive is known to mix the operators far faster than they decay.
    ripple_s, rippling: as in `Evaluator`.
    """

    widths: Values
    linear: Collection[str]
    retiming: Collection[str] = ()
    power: str = ""
    origin: str = ""
    mixing: bool = False
    ripple_s: float = 0.0
    rippling: Collection[str] = ()


class Driven(Protocol):
    """A master equation that depends on settings. `values` holds them all, and other names to be ignored."""

    @property
    def grid(self) -> Grid: ...
    @property
    def roles(self) -> Roles: ...

    def details(self) -> dict[str, Any]:
        """The keywords of its `Plan`, but for the timing and the evolution."""

    def system_at(self, values: Values) -> System:
        """The dynamics of the atoms that see exactly these values."""

    def observable_at(self, values: Values) -> np.ndarray: ...

    def classes_at(self, values: Values, share: float) -> list[tuple[float, Values]]:
        """Each class of atoms: its weight, and the values that it sees differently.

        They are enough for this share of the fastest dephasing that the ensemble could show.
        """

    def propagate_at(
        self, values: Values, columns: np.ndarray, snapshots: np.ndarray, progress: Progress | None
    ) -> Propagated:
        """The full solution for the atoms that see exactly these settings, with no terms."""


class Tables:
    """iX, where exp(−iX) is the unitary of each kind of step at `values`, and its slopes by the fields."""

    def __init__(self, driven: Driven, roles: Roles, values: Values) -> None:
        self._driven, self._roles, self.values = driven, roles, values
        grid = driven.grid._replace(time_origin_s=values.get(roles.origin, driven.grid.time_origin_s))
        self.steps = Steps(driven.system_at(values), grid, MARGIN_S if roles.origin else 0.0)
        self._unitaries = self.steps.unitaries(self.steps.system.generators)
        self._slopes: dict[str, tuple[np.ndarray, np.ndarray, float]] = {}
        count = len(self.steps.kinds)
        stride = -(-count * self._unitaries.shape[1] // _STRETCH_ELEMENTS)
        # The nodes at which the stretches begin, and the last. The short first step joins the second.
        self.bounds = np.unique([0, *range(1 + stride, count, stride), count])
        self._integrated: list[str] = []
        self._integrals = np.empty((0, len(self.bounds) - 1, self._unitaries.shape[1]))

    @property
    def nbytes(self) -> int:
        return self._unitaries.nbytes * (2 + len(self._slopes)) + self._integrals.nbytes

    def _logarithms(self, unitaries: np.ndarray) -> np.ndarray:
        """No phase reaches π/2 in one step, so the sine of X has the eigenvectors of X."""
        matrices = packed.unpack(unitaries, self.steps.dim)
        sines, vectors = np.linalg.eigh((matrices - matrices.conj().swapaxes(1, 2)) / 2j)
        return packed.pack((vectors * 1j * np.arcsin(sines)[:, None]) @ vectors.conj().swapaxes(1, 2))

    def _norm(self, exponents: np.ndarray) -> float:
        """A bound on the spectral norm of any of them."""
        return float(np.abs(packed.unpack(exponents, self.steps.dim)).sum(axis=1).max())

    @cached_property
    def _exponents(self) -> tuple[np.ndarray, float]:
        exponents = self._logarithms(self._unitaries)
        return exponents, self._norm(exponents)

    def _slope(self, name: str) -> tuple[np.ndarray, np.ndarray, float]:
        """The derivatives by a field of the exponents and of the generators, and the norm of the first."""
        if name not in self._slopes:
            step = _CHORD * self._roles.widths[name]
            moved = self._driven.system_at({**self.values, name: self.values[name] + step}).generators
            exponents = self._logarithms(self.steps.unitaries(moved))
            exponents -= self._exponents[0]
            exponents /= step
            self._slopes[name] = (
                exponents,
                (moved - self.steps.system.generators) / step,
                self._norm(exponents),
            )
        return self._slopes[name]

    @cached_property
    def _curvature(self) -> np.ndarray:
        """Half the second derivative by the probe's power, which varies far more than any field does."""
        width, slope = self._roles.widths[self._roles.power], self._slope(self._roles.power)
        step = 0.5 * width
        exponents = self._logarithms(self.steps.unitaries(self.steps.system.generators + step * slope[1]))
        exponents -= self._exponents[0] + step * slope[0]
        return exponents / (step * (step - _CHORD * width))

    def _changes(self, values: Values) -> dict[str, float]:
        return {key: change for key in self._roles.linear if (change := values[key] - self.values[key])}

    def generators(self, values: Values) -> np.ndarray:
        changes = (change * self._slope(name)[1] for name, change in self._changes(values).items())
        return sum(changes, self.steps.system.generators)

    def unitaries(self, values: Values, slow: Mapping[str, np.ndarray], node: int) -> np.ndarray:
        """W† of the kinds of step up to a node. `slow` is what each field adds at `steps.middles`."""
        changes = self._changes(values)
        if not (changes or slow):
            return self._unitaries
        used = self.steps.kinds[: node + 1][-1] + 1
        total, norm = self._exponents[0][:used].copy(), self._exponents[1]
        for name in dict.fromkeys([*changes, *slow]):
            amounts = np.full(len(self._unitaries), changes.get(name, 0.0)) + slow.get(name, 0.0)
            packed.add_multiple(total, amounts, self._slope(name)[0])
            norm += np.abs(amounts).max() * self._slope(name)[2]
            if name == self._roles.power:
                bends = amounts * (amounts - _CHORD * self._roles.widths[name])
                packed.add_multiple(total, bends, self._curvature)
        packed.exponentiate(total, halvings(norm), self.steps.dim)
        return total

    def _integral(self, name: str) -> np.ndarray:
        step, last = _NUDGE * self._roles.widths[name], self.bounds[-1]
        below, above = (
            self.steps.adjoints(self.unitaries(self.values, {name: np.array(by)}, last), self.bounds)
            for by in (-step, step)
        )
        # U† gains iK·U† from the left, where K = ∫ U†GU dt from time 0.
        forward = (below + above).conj().swapaxes(1, 2) / 2
        gained = np.diff((above - below) @ forward / (2j * step), axis=0)
        return packed.pack(forward[:-1] @ gained @ forward[:-1].conj().swapaxes(1, 2))

    def integrals(self, names: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
        """(a stack over fields, the place in it of each of these), of ∫ W†GW dt for each stretch.

        G is the slope of H by the field, and W starts with the stretch. A stretch is so short that this
        serves at any trial values.
        """
        if new := [name for name in names if name not in self._integrated]:
            self._integrals = np.concatenate([self._integrals, [self._integral(name) for name in new]])
            self._integrated += new
        return self._integrals, np.array([self._integrated.index(name) for name in names])
