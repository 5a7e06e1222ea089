"""What a Model tells a search for waveforms: its controls as a vector, and the Hamiltonians they make."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np

from streamqt.errors import InputError

# Takes Γ (S, d, d), where δcost = Σ_s Tr(Γ_s δH_s), to the gradient in the vector.
Pullback = Callable[[np.ndarray], np.ndarray]


class Waveform(Protocol):
    """The controls of one model. A Model that has any returns this from `waveform()`.

    criterion: what to minimise unless told. bounds: of each number of the vector, if there are any.
    edges: (S + 1,) times, between which the Hamiltonian may be taken as constant.
    pumping: dρ/dt of the identity, by which a record can measure the number of atoms.
    """

    criterion: str
    size: int
    bounds: Sequence[tuple[float | None, float | None]] | None
    edges: np.ndarray
    observable: np.ndarray
    pumping: np.ndarray

    def vector(self, model: Any) -> np.ndarray:
        """The controls of the model, or of one that `model` made."""

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """Random controls."""

    def model(self, vector: np.ndarray) -> Any:
        """The model with these controls."""

    def hamiltonians(self, vector: np.ndarray) -> tuple[np.ndarray, Pullback]:
        """(S, d, d) in rad/s, and the way back from a gradient in them."""

    def table(self, rate_hz: float | None) -> dict[str, np.ndarray]:
        """The model's own controls, as columns with one row for each tick of a generator."""


def waveform_of(model: object) -> Waveform:
    if not hasattr(model, "waveform"):
        raise InputError(
            f"this {type(model).__name__} has no waveform of its own: name the settings to vary "
            "(--vary NAME=LOW:HIGH)"
        )
    waveform: Waveform = model.waveform()
    return waveform
