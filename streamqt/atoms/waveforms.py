"""Each protocol's controls as a `Waveform`: a vector to search over, and a table for the generator."""

from __future__ import annotations

import math
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

from streamqt.atoms.rotating_frame import microwave_gauge
from streamqt.basis import from_coordinates, to_coordinates
from streamqt.errors import InputError
from streamqt.models.waveform import Pullback

_MAX_ROWS = 5_000_000
_RF_ORDERS = 7


def spline(knots: np.ndarray, interval_s: float, times: np.ndarray) -> np.ndarray:
    """The natural cubic spline through knots (K, ...) that start at time 0, straight beyond its ends."""
    curve = CubicSpline(interval_s * np.arange(len(knots)), knots, bc_type="natural")
    inside = np.clip(times, 0, curve.x[-1])
    return curve(inside) + (curve(inside, 1).T * (times - inside)).T


def _pairing(gradient: np.ndarray, change: np.ndarray) -> np.ndarray:
    return np.einsum("sab,...sba->...s", gradient, change).real


class _Phases:
    """What the two share. The model is typed loosely because its module imports this one."""

    def __init__(self, model: Any) -> None:
        self._model = model
        nodes, weights = model.intensity_quadrature()
        self._mean = model.at({"scattering_rate_hz": float(nodes @ weights) * model.scattering_rate_hz})
        self.size = sum(len(getattr(model, key)) for key in model.PHASE_STEPS)
        self.observable = model.observable()

    @property
    def pumping(self) -> np.ndarray:
        system = self._mean.system()
        return from_coordinates(system.rate * system.dissipator @ to_coordinates(np.eye(self._model.dim)))

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        return rng.uniform(-np.pi, np.pi, self.size)

    def _ticks(self, rate_hz: float) -> np.ndarray:
        rows = math.ceil((self._model.duration_s + max(self._model.time_origin_s, 0)) * rate_hz - 1e-6)
        if rows > _MAX_ROWS:
            raise InputError(
                f"a table at {rate_hz:g} Hz has {rows:,} rows, past the limit of {_MAX_ROWS:,}: lower its "
                "rate"
            )
        return np.arange(max(rows, 1))


class HeldPhases(_Phases):
    """The vector is φ_x, φ_y and φ_µw, end to end. Its Hamiltonians leave out rise times and delays."""

    criterion, bounds = "trace", None

    def __init__(self, model: Any) -> None:
        super().__init__(model)
        self.edges, indices = model.segment_indices()
        self._starts = np.cumsum([0, *(len(getattr(model, key)) for key in model.PHASE_STEPS)])
        self._indices = (indices + self._starts[:3]).T
        # H is periodic in the RF phases, and its k-th harmonic is of order (Ω/ω_RF)^(k−1).
        orders = np.fft.fftfreq(_RF_ORDERS, 1 / _RF_ORDERS)
        self._orders = orders[np.indices((_RF_ORDERS, _RF_ORDERS)).reshape(2, -1)]

    @cached_property
    def _fourier(self) -> np.ndarray:
        grid = 2 * np.pi * np.indices((_RF_ORDERS, _RF_ORDERS, 1)).reshape(3, -1).T / _RF_ORDERS
        samples = self._mean.averaged(phases=grid).hamiltonians.reshape(_RF_ORDERS, _RF_ORDERS, -1)
        return np.fft.fft2(samples, axes=(0, 1), norm="forward").reshape(len(grid), -1)

    def vector(self, model: Any) -> np.ndarray:
        return np.concatenate([getattr(model, key) for key in model.PHASE_STEPS])

    def model(self, vector: np.ndarray) -> Any:
        lists = np.split((vector + np.pi) % (2 * np.pi) - np.pi, self._starts[1:3])
        return self._model.changed(**dict(zip(self._model.PHASE_STEPS, lists, strict=True)))

    def hamiltonians(self, vector: np.ndarray) -> tuple[np.ndarray, Pullback]:
        phases, atom = vector[self._indices], self._model.species
        waves = np.exp(1j * phases[:2].T @ self._orders)
        waves = np.array([waves, 1j * self._orders[0] * waves, 1j * self._orders[1] * waves])
        gauges = microwave_gauge(atom, phases[2])
        values, by_x, by_y = (waves @ self._fourier).reshape(3, *gauges.shape) * gauges
        changes = np.array([by_x, by_y, 1j * np.subtract.outer(1.0 * atom.is_upper, atom.is_upper) * values])

        def pullback(gradient: np.ndarray) -> np.ndarray:
            return np.bincount(self._indices.ravel(), _pairing(gradient, changes).ravel(), self.size)

        return values, pullback

    def table(self, rate_hz: float | None) -> dict[str, np.ndarray]:
        model = self._model
        ratio = Fraction(model.rf_hold_s / model.mw_hold_s).limit_denominator(100_000)
        slowest = ratio.denominator / model.mw_hold_s
        rate_hz = rate_hz or slowest
        rows = self._ticks(rate_hz)
        table = {"time_s": rows / rate_hz}
        for key, hold in model.PHASE_STEPS.items():
            repeats = getattr(model, hold) * rate_hz
            if abs(repeats - round(repeats)) > 1e-6 * min(repeats, 1):
                raise InputError(
                    f"at a table rate of {rate_hz:g} Hz, {hold} = {getattr(model, hold):g} is {repeats:.9g} "
                    f"rows, which is not a whole number: use a multiple of {slowest:.9g} Hz, or other holds"
                )
            table[f"{key}_rad"] = np.take(getattr(model, key), rows // round(repeats), mode="clip")
        return table


class SplinePhase(_Phases):
    """The vector is the first knot and the steps between knots, which stay within ±π to bound the slew."""

    criterion = "entropy"

    @property
    def bounds(self) -> list[tuple[float | None, float | None]]:
        return [(None, None), *[(-np.pi, np.pi)] * (self.size - 1)]

    @cached_property
    def edges(self) -> np.ndarray:
        end = self._model.grid.end_s + 1 / self._model.sample_rate_hz
        return np.linspace(0, end, math.ceil(end / (2 * self._model.system().step_s)) + 1)

    @cached_property
    def _angles(self) -> np.ndarray:
        return spline(np.tri(self.size), self._model.knot_interval_s, (self.edges[1:] + self.edges[:-1]) / 2)

    @cached_property
    def _terms(self) -> np.ndarray:
        return 2 * self._mean.system().generators

    def vector(self, model: Any) -> np.ndarray:
        return np.diff(np.array(model.phi), prepend=0)

    def model(self, vector: np.ndarray) -> Any:
        return self._model.changed(phi=vector.cumsum())

    def hamiltonians(self, vector: np.ndarray) -> tuple[np.ndarray, Pullback]:
        angles, (x, y, twist) = (self._angles @ vector)[:, None, None], self._terms
        cos, sin = np.cos(angles), np.sin(angles)
        return cos * x + sin * y + twist, lambda by: _pairing(by, cos * y - sin * x) @ self._angles

    def table(self, rate_hz: float | None) -> dict[str, np.ndarray]:
        rate_hz = rate_hz or self._model.sample_rate_hz
        times = self._ticks(rate_hz) / rate_hz
        angle = self._model.angle(times)
        return {"time_s": times, "phi_rad": angle, "cos_phi": np.cos(angle), "sin_phi": np.sin(angle)}
