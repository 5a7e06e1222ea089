"""The unitary of every step of a record at trial settings, without integrating again.

The logarithm of a step's unitary is very nearly linear in the fields, so it is tabulated once with its
slopes.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from functools import cached_property
from typing import Protocol, Self

import numpy as np

from streamqt.dynamics import packed
from streamqt.dynamics.propagation import Propagated
from streamqt.dynamics.stepping import Reading, Steps, System, halvings
from streamqt.sampling import Grid

Values = Mapping[str, float]
Classes = list[tuple[float, Values]]

POWER = "scattering_rate_hz"
# How far the steps go past the model's last sample, for records that start later.
MARGIN_S = 100e-6
# The step of a slope, as a share of the setting's width.
_CHORD = 0.01


class Adjustable(Protocol):
    """A model as its stand-in sees it.

    widths: for each setting, a change that is large but plausible.
    linear: the settings that act on H through `System.generators`.
    retiming: those that need a new `System`. In a linear one, that matters only to exact signals.
    Any other setting may change only the time origin, the observable or the classes of atoms.
    """

    @property
    def grid(self) -> Grid: ...
    @property
    def settings(self) -> Values: ...
    @property
    def widths(self) -> Values: ...
    @property
    def linear(self) -> Collection[str]: ...
    @property
    def retiming(self) -> Collection[str]: ...

    def at(self, values: Values) -> Self:
        """A quick copy at other settings."""

    def changed(self, **settings: float) -> Self:
        """A checked copy, whose controls may go on for longer if its record starts later."""

    def system(self) -> System:
        """The dynamics of the atoms that see exactly the model's settings."""

    def observable(self) -> np.ndarray: ...

    def classes(self, share: float) -> Classes:
        """Each class of atoms: its weight, and the settings that it sees differently.

        They are enough for this share of the fastest dephasing that the ensemble could show.
        """

    def propagate(self, columns: np.ndarray, snapshots: np.ndarray, progress: None) -> Propagated:
        """The full solution for one class of atoms."""

    def average(self, columns: np.ndarray, snapshots: np.ndarray, progress: None) -> Propagated:
        """The full solution for the ensemble."""


class Tables:
    """iX, where exp(−iX) is the unitary of each kind of step, and its slopes by the linear settings."""

    def __init__(self, model: Adjustable, values: Values) -> None:
        self._model, self.values, self._widths = model, values, dict(model.widths)
        grid = model.grid._replace(time_origin_s=values["time_origin_s"])
        self.steps = Steps(model.at(values).system(), grid, MARGIN_S)
        self.unitaries = self.steps.unitaries(self.steps.system.generators)
        self._halvings = 0
        self._slopes: dict[str, tuple[np.ndarray, np.ndarray]] = {}

    def _logarithms(self, unitaries: np.ndarray) -> np.ndarray:
        """No phase reaches π/2 in one step, so the sine of X has the eigenvectors of X."""
        matrices = packed.unpack(unitaries, self.steps.dim)
        sines, vectors = np.linalg.eigh((matrices - matrices.conj().swapaxes(1, 2)) / 2j)
        angles = np.arcsin(sines)
        self._halvings = self._halvings or halvings(float(np.abs(angles).max()))
        return packed.pack((vectors * 1j * angles[:, None]) @ vectors.conj().swapaxes(1, 2))

    @cached_property
    def _exponents(self) -> np.ndarray:
        return self._logarithms(self.unitaries)

    def slope(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """The derivatives by a linear setting of the exponents and of the generators."""
        if name not in self._slopes:
            step = _CHORD * self._widths[name]
            moved = self._model.at({**self.values, name: self.values[name] + step}).system().generators
            exponents = self._logarithms(self.steps.unitaries(moved))
            exponents -= self._exponents
            exponents /= step
            self._slopes[name] = exponents, (moved - self.steps.system.generators) / step
        return self._slopes[name]

    @cached_property
    def _curvature(self) -> np.ndarray:
        """Half the second derivative by the probe's power, which varies far more than any field does."""
        step = 0.5 * self._widths[POWER]
        moved = self.steps.system.generators + step * self.slope(POWER)[1]
        exponents = self._logarithms(self.steps.unitaries(moved))
        exponents -= self._exponents + step * self.slope(POWER)[0]
        return exponents / (step * (step - _CHORD * self._widths[POWER]))

    def _changes(self, values: Values) -> dict[str, float]:
        return {key: change for key in self._model.linear if (change := values[key] - self.values[key])}

    def generators(self, values: Values) -> np.ndarray:
        changes = (change * self.slope(name)[1] for name, change in self._changes(values).items())
        return sum(changes, self.steps.system.generators)

    def exponents(self, values: Values, reading: Reading) -> np.ndarray:
        """Those of the kinds of step that a reading passes through."""
        used = self.steps.kinds[reading.nodes.max(initial=0)] + 1
        total = self._exponents[:used].copy()
        for name, change in self._changes(values).items():
            packed.add_multiple(total, change, self.slope(name)[0])
            if name == POWER:
                packed.add_multiple(total, change * (change - _CHORD * self._widths[name]), self._curvature)
        return total

    def turned(self, exponents: np.ndarray, name: str | None = None, change: float = 0.0) -> np.ndarray:
        """The steps' W†, perhaps with one more change to a setting."""
        slope = exponents if name is None else self.slope(name)[0]
        return packed.exponentials(exponents, slope, change, self._halvings, self.steps.dim)
