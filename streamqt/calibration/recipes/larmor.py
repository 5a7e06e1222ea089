"""Larmor runs: a spin coherent state along +y, turning about a constant field along x.

The probe is polarised along x too, so its generator commutes with the field's, and both observables see only
the 2F coherences with Δm_x = 1. The signal at a scattering rate γ is therefore in closed form:
Re[exp(2πi f t) Σ_k c_k exp(λ_k γ t)].
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.fft import next_fast_len
from scipy.linalg import block_diag

from streamqt.atoms import LightShift
from streamqt.basis import to_coordinates
from streamqt.calibration.linear import solve
from streamqt.calibration.recipes.comparison import Comparison
from streamqt.calibration.recipes.intensity import Mixture
from streamqt.calibration.results import RecordFit
from streamqt.estimation.goodness.quality import Assessment
from streamqt.estimation.whitening import span
from streamqt.states import coherent_state

# How far from the nominal values the search looks: Larmor frequency, and scattering rate.
FREQUENCY_REACH = 0.1
RATE_REACH = 1.6


class Modes:
    """The 2F modes of a Larmor run, for the observables (F_xF_y + F_yF_x, F_z)."""

    def __init__(self, experiment: LightShift) -> None:
        orders, vectors = np.linalg.eigh(-1j * experiment.control_generators()[0] / (2 * np.pi))
        basis = vectors[:, np.abs(orders - 1) < 0.5]
        self.exponents, modes = np.linalg.eig(basis.conj().T @ experiment.probe_generator() @ basis)
        ket = coherent_state((experiment.dim - 1) / 2, math.pi / 2, math.pi / 2)
        state = np.linalg.solve(modes, basis.conj().T @ to_coordinates(np.outer(ket, ket.conj())))
        observables = [experiment.changed(birefringence=a, faraday=1 - a).observable() for a in (1.0, 0.0)]
        self.amplitudes = (2 * to_coordinates(np.array(observables)) @ basis @ modes * state).T

    def envelopes(self, times: np.ndarray, rates: np.ndarray) -> np.ndarray:
        """(rates, times, 2) complex: the envelopes for a triangle of unit area on each evenly spaced rate."""
        exponents = np.outer(times.clip(0), self.exponents)
        half = exponents * (rates[1] - rates[0]) / 2 + 1e-30
        terms, ratio = np.exp(exponents * rates[0]) * (np.sinh(half) / half) ** 2, np.exp(2 * half)
        result = np.empty((len(rates), len(times), 2), dtype=complex)
        for row in result:
            np.matmul(terms, self.amplitudes, out=row)
            terms *= ratio
        return result


@dataclass(frozen=True)
class Precession:
    """What one Larmor run has of its own. The weights are in volts."""

    larmor_hz: float
    time_origin_s: float
    birefringence: float
    faraday: float

    @property
    def weights(self) -> np.ndarray:
        return np.array([self.birefringence, self.faraday])

    def moved(self, step: np.ndarray) -> Precession:
        return Precession(*(np.array([self.larmor_hz, self.time_origin_s, *self.weights]) + step).tolist())


def _carrier(times: np.ndarray, larmor_hz: float) -> np.ndarray:
    return np.exp(2j * np.pi * larmor_hz * times) * (times >= 0)


def linearise(
    modes: Modes, record: Comparison, run: Precession, rates: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The signal of each rate, and the mixture's derivatives.

    These are by the fields of Precession, and by the logarithm of all rates together.
    """
    times = record.times_s + run.time_origin_s
    carrier, envelopes = _carrier(times, run.larmor_hz), modes.envelopes(times, rates)
    mixed = np.tensordot(weights, envelopes, axes=1)
    total = mixed @ run.weights
    decay = np.gradient(total, 1 / record.rate_hz)
    slope = 2j * np.pi * run.larmor_hz * total + decay
    derivatives = np.column_stack([2j * np.pi * times * total, slope, mixed, times * decay])
    columns = (carrier * (envelopes.reshape(-1, 2) @ run.weights).reshape(len(rates), -1)).real.T
    return columns, (carrier[:, None] * derivatives).real


def _gaussian(rates: np.ndarray, centre: float) -> np.ndarray:
    weights = np.exp(-0.5 * ((rates / centre - 1) / 0.06) ** 2)
    return weights / weights.sum()


def search(
    modes: Modes, record: Comparison, nominal: LightShift, rates: np.ndarray
) -> tuple[list[Precession], np.ndarray]:
    """Starting points, one for each fringe of the time origin within a period, and starting weights.

    A matched filter with free phase picks the frequency and the scattering rate from the whole range at once.
    The phase then fixes the time origin only up to half periods, as the sign of the gain is unknown.
    """
    period = 1 / abs(nominal.larmor_x_hz)
    record.use(period - nominal.time_origin_s)
    times = record.times_s + nominal.time_origin_s
    envelopes = modes.envelopes(times, rates)
    data = record.data - record.baseline @ np.linalg.lstsq(record.baseline, record.data)[0]
    size = next_fast_len(8 * len(times))
    frequencies = np.fft.fftfreq(size, 1 / record.rate_hz)
    near = np.abs(frequencies / nominal.larmor_x_hz - 1) <= FREQUENCY_REACH
    best = (-1.0, nominal.larmor_x_hz, nominal.scattering_rate_hz)
    for centre in nominal.scattering_rate_hz * np.geomspace(1 / RATE_REACH, RATE_REACH, 33):
        template = np.tensordot(_gaussian(rates, centre), envelopes, axes=1) * record.used[:, None]
        # The two observables' envelopes overlap, most of all in a short run.
        overlaps = np.fft.fft(span(template)[0].conj().T * data, size)[:, near]
        power = np.sum(np.abs(overlaps) ** 2, axis=0)
        best = max(best, (power.max(), frequencies[near][power.argmax()], centre))
    _, larmor_hz, centre = best

    weights = _gaussian(rates, centre)
    template = np.tensordot(weights, envelopes, axes=1)
    runs, costs = [], []
    for shift in period * np.linspace(-1, 1, 65):
        moved = np.column_stack([np.interp(times + shift, times, column) for column in template.T])
        columns = record.condition((_carrier(times + shift, larmor_hz)[:, None] * moved).real)
        gains = np.linalg.lstsq(columns, data)[0]
        runs.append(Precession(larmor_hz, nominal.time_origin_s + shift, *gains))
        costs.append(np.sum((data - columns @ gains) ** 2))
    padded = np.pad(costs, 1, constant_values=np.inf)
    dips = np.flatnonzero((padded[1:-1] <= padded[:-2]) & (padded[1:-1] <= padded[2:]))
    return [runs[k] for k in sorted(dips, key=costs.__getitem__)[:5]], weights


@dataclass
class LarmorFit:
    """Gauss–Newton for one or more runs that share an intensity distribution.

    `weights` are the shares of the atoms in triangles on `rates`. Each step solves for them exactly.
    """

    modes: Modes
    records: list[Comparison]
    runs: list[Precession]
    rates: np.ndarray
    weights: np.ndarray
    # One over each record's noise, so that costs are χ² once it is known.
    scales: list[float]
    # With two runs, the probe's power in the first over that in the second is fitted too.
    power: float = 1.0

    def _linearised(self, index: int, rates: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, ...]:
        own = rates * self.power if index == 0 else rates
        return linearise(self.modes, self.records[index], self.runs[index], own, weights)

    def _conditioned(self, index: int, rates: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, ...]:
        record = self.records[index]
        columns, free = map(record.condition, self._linearised(index, rates, weights))
        return columns, np.hstack([free[:, :-1], record.baseline]), free[:, -1], record.data

    def system(self, rates: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """(columns, free, data) of all runs, stacked; on other `rates` if they are given.

        `free` has each run's own columns, and last that of the power.
        """
        weights = self.weights if rates is None else self.weights_on(rates)
        rates = self.rates if rates is None else rates
        parts = [
            [scale * part for part in self._conditioned(index, rates, weights)]
            for index, scale in enumerate(self.scales)
        ]
        columns, own, brighter, data = zip(*parts, strict=True)
        free = block_diag(*own)
        if len(parts) > 1:
            free = np.column_stack([free, np.pad(brighter[0], (0, len(data[1])))])
        return np.vstack(columns), free, np.concatenate(data)

    def weights_on(self, rates: np.ndarray) -> np.ndarray:
        """The present distribution, shared out among other evenly spaced rates."""
        step, other = self.rates[1] - self.rates[0], rates[1] - rates[0]
        edges = np.append(self.rates - step / 2, self.rates[-1] + step / 2)
        below = np.interp(rates[1:] - other / 2, edges, np.append(0, self.weights.cumsum()))
        return np.diff(below, prepend=0, append=1).clip(0)

    def step(self, smoothing: float = 0.0) -> float:
        """Move to the minimum of the linearised cost, and return that cost."""
        columns, free, data = self.system()
        mixture = Mixture(columns, free, data)
        self.weights = mixture.solve(smoothing)
        steps = solve(free, data - columns @ self.weights)
        if len(self.runs) > 1:
            self.power, steps = self.power * math.exp(np.clip(steps[-1], -0.02, 0.02)), steps[:-1]
        for index, step in enumerate(steps.reshape(len(self.runs), -1)):
            run, times = self.runs[index], self.records[index].times_s
            # Beyond a fraction of a fringe the linearisation says nothing.
            turns = max(abs(step[0]) * np.ptp(times), abs(step[1] * run.larmor_hz))
            self.runs[index] = run.moved(step[:4] / max(1.0, 4 * turns))
        return mixture.cost(self.weights)

    def converge(self, smoothing: float = 0.0) -> float:
        """Step until the cost stops falling, and return it."""
        samples, last = sum(record.samples for record in self.records), math.inf
        for _ in range(12):
            cost = self.step(smoothing)
            if last - cost < 0.1 * cost / samples:
                break
            last = cost
        return cost

    def judge(self, index: int, sigma: float | None) -> tuple[RecordFit, Assessment]:
        """How well one run is fitted."""
        columns, slopes = self._linearised(index, self.rates, self.weights)
        return self.records[index].assess(columns @ self.weights, slopes, sigma)
