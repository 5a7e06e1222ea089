"""Each protocol's waveform as a vector of numbers, and its Hamiltonian as a function of that vector."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from streamqt.atoms import atom, probe
from streamqt.atoms.light_shift import LightShift, spline
from streamqt.atoms.rf_microwave import PHASE_HOLDS, RfMicrowave
from streamqt.atoms.rotating_frame import microwave_gauge
from streamqt.states import spin_matrices

# Takes Γ (S, d, d), where δcost = Σ_s Tr(Γ_s δH_s), to the gradient in the vector.
Pullback = Callable[[np.ndarray], np.ndarray]


def _pairing(gradient: np.ndarray, change: np.ndarray) -> np.ndarray:
    return np.einsum("sab,...sba->...s", gradient, change).real


class RfControls:
    """The vector is φ_x, φ_y and φ_µw, end to end."""

    bounds = None

    def __init__(self, model: RfMicrowave) -> None:
        self._model = model
        self.edges, indices = model.segment_indices()
        self._starts = np.cumsum([0, *(len(getattr(model, key)) for key in PHASE_HOLDS)])
        self._indices = (indices + self._starts[:3]).T
        self.size = int(self._starts[-1])
        # H is periodic in the RF phases, and its k-th harmonic is of order (Ω/ω_RF)^(k−1).
        grid = 2 * np.pi * np.indices((7, 7, 1)).reshape(3, -1).T / 7
        samples = model.averaged(_mean_intensity(model), phases=grid).hamiltonians
        self._fourier = np.fft.fft2(samples.reshape(7, 7, -1), axes=(0, 1)).reshape(49, -1) / 49
        self._orders = np.fft.fftfreq(7, 1 / 7)[np.indices((7, 7)).reshape(2, -1)]

    def vector(self, model: RfMicrowave) -> np.ndarray:
        return np.concatenate([getattr(model, key) for key in PHASE_HOLDS])

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        return rng.uniform(-np.pi, np.pi, self.size)

    def model(self, vector: np.ndarray) -> RfMicrowave:
        phi_x, phi_y, phi_mw = np.split((vector + np.pi) % (2 * np.pi) - np.pi, self._starts[1:3])
        return replace(self._model, phi_x=phi_x, phi_y=phi_y, phi_mw=phi_mw)

    def hamiltonians(self, vector: np.ndarray) -> tuple[np.ndarray, Pullback]:
        phases = vector[self._indices]
        waves = np.exp(1j * phases[:2].T @ self._orders)
        waves = np.array([waves, 1j * self._orders[0] * waves, 1j * self._orders[1] * waves])
        values, by_x, by_y = (waves @ self._fourier).reshape(3, -1, 16, 16) * microwave_gauge(phases[2])
        upper = atom.projector(4).diagonal()
        changes = np.array([by_x, by_y, 1j * np.subtract.outer(upper, upper) * values])

        def pullback(gradient: np.ndarray) -> np.ndarray:
            return np.bincount(self._indices.ravel(), _pairing(gradient, changes).ravel(), self.size)

        return values, pullback


class LightShiftControls:
    """The vector is the first knot and the steps between knots, which stay within ±π to bound the slew."""

    def __init__(self, model: LightShift) -> None:
        self._model = model
        self.size = len(np.array(model.phi))
        self.bounds = [(None, None), *[(-np.pi, np.pi)] * (self.size - 1)]
        end = model.grid.end_s + 1 / model.sample_rate_hz
        self.edges = np.linspace(0, end, math.ceil(end / (2 * model.drive().step_s)) + 1)
        middles = (self.edges[1:] + self.edges[:-1]) / 2
        self._angles = spline(np.tri(self.size), model.knot_interval_s, middles)
        fx, fy, _ = spin_matrices(3)
        self._x, self._y = 2 * np.pi * model.larmor_x_hz * fx, 2 * np.pi * model.larmor_y_hz * fy
        shift = probe.light_shift(model.probe_detuning_hz)[atom.BLOCK[3], atom.BLOCK[3]]
        self._twist = 2 * np.pi * _mean_intensity(model) * model.scattering_rate_hz * shift

    def vector(self, model: LightShift) -> np.ndarray:
        return np.diff(np.array(model.phi), prepend=0)

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        return rng.uniform(-np.pi, np.pi, self.size)

    def model(self, vector: np.ndarray) -> LightShift:
        return replace(self._model, phi=vector.cumsum())

    def hamiltonians(self, vector: np.ndarray) -> tuple[np.ndarray, Pullback]:
        angles = (self._angles @ vector)[:, None, None]
        cos, sin = np.cos(angles), np.sin(angles)
        change = cos * self._y - sin * self._x
        return cos * self._x + sin * self._y + self._twist, lambda by: _pairing(by, change) @ self._angles


def _mean_intensity(model: RfMicrowave | LightShift) -> float:
    nodes, weights = model.intensity_quadrature()
    return float(nodes @ weights)
