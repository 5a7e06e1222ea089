"""A quick stand-in for a caesium model, good to about 1 % of the signal, for the inner loops of fits.

The Hamiltonian is the model's own, linearised in the fields. Each step of a few microseconds is its unitary,
shared by all the atoms, between two halves of what differs among them (light shift, bias) and of the loss,
all elementwise in the right basis; then the sparse feeding by scattered photons. No result rests on it alone:
every fit ends with the model itself.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import fields, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy.interpolate import CubicSpline

from streamqt.atoms import LightShift, RfMicrowave, rotating_frame
from streamqt.basis import basis_matrices
from streamqt.dynamics.driven import GAUSS_POINTS
from streamqt.dynamics.superoperators import commutator
from streamqt.kernels.jit import kernel
from streamqt.states import spin_matrices

Model = TypeVar("Model", bound=LightShift | RfMicrowave)

FIELDS = ("larmor_x_hz", "larmor_y_hz", "rf_x_hz", "rf_y_hz", "mw_hz", "rf_detuning_hz", "mw_detuning_hz")
ORIGIN = "time_origin_s"
_NARROWEST_SPREAD = 0.03
_COLUMNS_AT_ONCE = 256
_PHASES = 13


def changed(experiment: Model, **settings: Any) -> Model:
    """`replace`, but phases that were drawn from the seed stay as they are, whatever the duration."""
    kept = {
        f.name: tuple(v) for f in fields(experiment) if isinstance(v := getattr(experiment, f.name), tuple)
    }
    return replace(experiment, **{**kept, **settings})


@kernel
def _run(
    unitaries: np.ndarray,
    order: np.ndarray,
    half: np.ndarray,
    links: np.ndarray,
    feeds: np.ndarray,
    rates: np.ndarray,
    observable: np.ndarray,
    state: np.ndarray,
) -> np.ndarray:
    """Step `state` (d², columns) through `unitaries[order]`, and return Tr(Oρ) before and after each step."""
    size, width = state.shape
    dim = unitaries.shape[1]
    signals = np.zeros((len(order) + 1, width), np.complex128)
    work, other, conjugates = np.empty_like(state), np.empty_like(state), np.conj(unitaries)
    for step in range(len(order) + 1):
        for i in range(size):
            if observable[i] != 0:
                for c in range(width):
                    signals[step, c] += observable[i] * state[i, c]
        if step == len(order):
            break
        for i in range(size):
            for c in range(width):
                work[i, c] = state[i, c]
                other[i, c] = state[i, c] * rates[c]
        for n in range(len(feeds)):
            to, source, feed = links[n, 0], links[n, 1], feeds[n]
            for c in range(width):
                work[to, c] += feed * other[source, c]
        for i in range(size):
            for c in range(width):
                work[i, c] *= half[i, c]
        np.dot(unitaries[order[step]], work.reshape(dim, -1), other.reshape(dim, -1))
        for j in range(dim):
            for k in range(dim):
                for c in range(width):
                    work[k * dim + j, c] = other[j * dim + k, c]
        np.dot(conjugates[order[step]], work.reshape(dim, -1), other.reshape(dim, -1))
        for j in range(dim):
            for k in range(dim):
                for c in range(width):
                    state[j * dim + k, c] = other[k * dim + j, c] * half[j * dim + k, c]
    return signals


def _light_shift_steps(model: LightShift, step_s: float, steps: int) -> tuple[np.ndarray, np.ndarray]:
    """The fourth-order Magnus Hamiltonian of every step, and their order."""
    angles = np.array([model.angle(step_s * (np.arange(steps) + at)) for at in GAUSS_POINTS])[..., None, None]
    fx, fy, _ = spin_matrices(3)
    shift = model.scattering_rate_hz * model.probe.light_shift[-7:, -7:]
    early, late = (
        2
        * np.pi
        * (model.larmor_x_hz * np.cos(angles) * fx + model.larmor_y_hz * np.sin(angles) * fy + shift)
    )
    return (early + late) / 2 - 1j * math.sqrt(3) / 12 * step_s * (late @ early - early @ late), np.arange(
        steps
    )


def _rf_steps(model: RfMicrowave, step_s: float, steps: int) -> tuple[np.ndarray, np.ndarray]:
    """The mean Hamiltonian of each distinct step, and their order."""
    starts, hamiltonians = model.segments()[0][:-1], model.averaged().hamiltonians
    times = step_s * np.arange(steps)
    first, last = (np.searchsorted(starts, times + step_s * at) - 1 for at in (1e-6, 1 - 1e-6))
    fresh = np.append(True, first[:-1] != last[1:])
    # The step in which a segment starts also takes its kick, so the next one cannot share its Hamiltonian.
    fresh[1:] |= fresh[:-1].copy()
    means = hamiltonians[first[fresh]]
    for mean, step in zip(means, np.flatnonzero(fresh), strict=True):
        for segment in range(first[step] + 1, last[step] + 1):
            mean += (hamiltonians[segment] - hamiltonians[segment - 1]) * (
                step + 1 - starts[segment] / step_s
            )
    return means, fresh.cumsum() - 1


class _Kicks:
    """What the micromotion leaves behind each time the RF phases switch, unless that is on a whole period.

    Where in its period a switch falls runs away with the RF detuning, so this part is not linearised.
    """

    def __init__(self, model: RfMicrowave, step_s: float, order: np.ndarray) -> None:
        averaged, edges = model.averaged(), model.segments()[0][1:-1]
        self._bias_hz, self._times = model.bias_hz, edges[edges < step_s * (len(order) - 1)]
        self._harmonics = np.zeros((len(self._times), _PHASES, 16, 16), dtype=complex)
        self._rows = order[np.floor(self._times / step_s + 1e-6).astype(int)]
        if averaged.solution is not None and len(self._times):
            times = averaged.solution.period_s * np.arange(_PHASES) / _PHASES
            frames = np.array([averaged.micromotion(k, times) for k in range(len(self._times) + 1)])
            kicks = frames[1:].conj().swapaxes(2, 3) @ frames[:-1]
            self._harmonics = np.fft.fft(0.5j * (kicks - kicks.conj().swapaxes(2, 3)), axis=1) / (
                _PHASES * step_s
            )

    def add(self, hamiltonians: np.ndarray, rf_detuning_hz: float) -> None:
        used = self._rows < len(hamiltonians)
        turns = 2 * (self._bias_hz + rf_detuning_hz) * self._times[used]
        waves = np.exp(2j * np.pi * np.outer(turns, np.fft.fftfreq(_PHASES, 1 / _PHASES)))
        np.add.at(hamiltonians, self._rows[used], np.einsum("sk,skab->sab", waves, self._harmonics[used]))


class Resolution(NamedTuple):
    """How many steps to take, and the quadrature over intensity with the spread that it was made for."""

    steps: int
    nodes: np.ndarray
    weights: np.ndarray
    spread: float


class Surrogate:
    """Signals near the settings of `experiment`, for changes to the settings in `names`, up to `end_s`.

    A dictionary of values overrides settings by name. Times are model times.
    """

    def __init__(self, experiment: LightShift | RfMicrowave, names: Iterable[str], end_s: float) -> None:
        self.experiment, dim = experiment, experiment.dim
        shift = 2 * np.pi * experiment.probe.light_shift[-dim:, -dim:]
        solve: Any
        if isinstance(experiment, LightShift):
            fastest = max(
                abs(experiment.larmor_x_hz), abs(experiment.larmor_y_hz), 1.4 / experiment.knot_interval_s
            )
            self._step_s, solve = 0.05 / fastest, _light_shift_steps
            self._basis = np.linalg.eigh(spin_matrices(3)[0])[1]
            dissipator = experiment.probe_generator() - commutator(shift)
            self._bias, self._offsets = np.zeros(dim), (np.zeros(1), np.ones(1))
        else:
            fastest = max(experiment.mw_hz, 2.2 * experiment.rf_x_hz, 2.2 * experiment.rf_y_hz, 1e3)
            hold = min(experiment.rf_hold_s, experiment.mw_hold_s)
            self._step_s, solve = hold / math.ceil(max(hold * fastest / 0.07, 5)), _rf_steps
            self._basis, dissipator = np.eye(dim, dtype=complex), experiment.dissipator()
            low, high = (rotating_frame.free_hamiltonian(experiment.fields(1.0, hz)) for hz in (0.0, 1.0))
            self._bias, self._offsets = (high - low).diagonal().real, experiment.bias_quadrature(0.03)

        steps = math.ceil(end_s / self._step_s) + 4
        hamiltonians, self._order = solve(experiment, self._step_s, steps)
        self._hamiltonians, self._slopes = self._turned(hamiltonians), {}
        for name in set(names) & set(FIELDS):
            moved = solve(changed(experiment, **{name: getattr(experiment, name) + 10}), self._step_s, steps)[
                0
            ]
            self._slopes[name] = self._turned(moved - hamiltonians) / 10
        self._kicks = (
            _Kicks(experiment, self._step_s, self._order) if isinstance(experiment, RfMicrowave) else None
        )
        self._shift = self._turned(shift).diagonal().real
        elements = self._turned(basis_matrices(dim)).reshape(dim**2, dim**2)
        flat = elements.T @ dissipator @ elements.conj()
        self._loss = flat.diagonal().copy()
        np.fill_diagonal(flat, 0)
        self._links = np.argwhere(np.abs(flat) > 1e-4 * np.abs(self._loss).max())
        self._feeds = flat[tuple(self._links.T)]
        self._cached: tuple[Any, np.ndarray] = (None, np.empty(0))

    def _turned(self, operators: np.ndarray) -> np.ndarray:
        return self._basis.conj().T @ operators @ self._basis

    def value(self, values: Mapping[str, float], name: str) -> float:
        return values.get(name, getattr(self.experiment, name))

    def resolution(self, values: Mapping[str, float], end_s: float, rough: bool = False) -> Resolution:
        """Just enough steps and classes of atoms to reach `end_s`; `rough` is for signals that only steer."""
        spread = self.value(values, "intensity_spread")
        if "intensity_spread" in values:
            spread = max(spread, _NARROWEST_SPREAD)
        # The controls turn the light shift's axis all the time, so atoms part far slower than they could.
        dephasing, tolerance = (0.15, 0.1) if rough else (0.5, 0.01)
        rate = dephasing * self.value(values, "scattering_rate_hz") * end_s / self.experiment.duration_s
        nodes, weights = changed(
            self.experiment, scattering_rate_hz=rate, intensity_spread=spread
        ).intensity_quadrature(tolerance)
        if len(nodes) < 3 and "intensity_spread" in values:
            nodes, weights = 1 + spread * math.sqrt(3) * np.arange(-1, 2), np.array([1, 4, 1]) / 6
        return Resolution(min(math.ceil(end_s / self._step_s) + 4, len(self._order)), nodes, weights, spread)

    def _unitaries(self, values: Mapping[str, float], steps: int) -> np.ndarray:
        changes = {name: self.value(values, name) - getattr(self.experiment, name) for name in self._slopes}
        if self._cached[0] != (changes, steps):
            used = slice(self._order[steps - 1] + 1)
            total = self._hamiltonians[used] + sum(
                changes[name] * self._slopes[name][used] for name in changes
            )
            if self._kicks is not None:
                self._kicks.add(total, self.value(values, "rf_detuning_hz"))
            energies, vectors = np.linalg.eigh(total)
            turned = vectors * np.exp(-1j * self._step_s * energies)[:, None, :]
            self._cached = (changes, steps), turned @ vectors.conj().swapaxes(1, 2)
        return self._cached[1]

    def curves(self, values: Mapping[str, float], states: np.ndarray, resolution: Resolution) -> CubicSpline:
        """The signals of Hermitian matrices (k, d, d), as a function from times (n,) to (n, k)."""
        experiment, count = self.experiment, len(states)
        steps, nodes, weights, spread = resolution
        stretch = self.value(values, "intensity_spread") / spread if spread else 1.0
        rates = self.value(values, "scattering_rate_hz") * (1 + stretch * (nodes - 1)).clip(0)
        rates, offsets = (grid.ravel() for grid in np.meshgrid(rates, self._offsets[0], indexing="ij"))
        weights = np.outer(weights, self._offsets[1]).ravel()
        energies = np.outer(self._shift, rates - experiment.scattering_rate_hz) + np.outer(
            self._bias, offsets
        )
        beats = (energies[:, None] - energies).reshape(-1, len(rates))
        half = np.exp(self._step_s / 2 * (np.outer(self._loss, rates) - 1j * beats))
        observable = experiment.observable()
        if isinstance(experiment, LightShift):
            fx, fy, fz = spin_matrices(3)
            observable = (
                self.value(values, "birefringence") * (fx @ fy + fy @ fx) + self.value(values, "faraday") * fz
            )
        row = self._turned(observable).T.ravel()
        row[np.abs(row) < 1e-12 * np.abs(row).max()] = 0

        # The dynamics are linear and keep Hermiticity, so one complex matrix carries two states.
        padded = np.concatenate([states, np.zeros_like(states[: count % 2])])
        pairs = self._turned(padded[::2] + 1j * padded[1::2]).reshape(len(padded) // 2, -1).T
        width = pairs.shape[1]
        total = np.zeros((steps + 1, width), dtype=complex)
        for part in np.array_split(
            np.arange(len(rates)), min(len(rates), math.ceil(len(rates) * width / _COLUMNS_AT_ONCE))
        ):
            signals = _run(
                self._unitaries(values, steps),
                self._order[:steps],
                np.ascontiguousarray(np.repeat(half[:, part], width, axis=1)),
                np.ascontiguousarray(self._links),
                self._feeds,
                np.repeat(rates[part] * self._step_s, width),
                row,
                np.ascontiguousarray(np.tile(pairs, len(part))),
            )
            total += weights[part] @ signals.reshape(len(signals), len(part), width)
        return CubicSpline(self._step_s * np.arange(len(total)), total.view(float)[:, :count])


def sample(curves: CubicSpline, times: np.ndarray, derivative: int = 0) -> np.ndarray:
    """The curves at model times, zero before the controls start and past the end that was asked for."""
    inside = (times > -1e-12) & (times <= curves.x[-1])
    result = np.zeros((len(times), curves.c.shape[-1]))
    result[inside] = curves(times[inside], derivative)
    return result
