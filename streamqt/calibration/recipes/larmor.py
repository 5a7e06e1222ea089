"""Larmor runs: a spin coherent state along +y, turning about a constant field along x.

The probe is polarised along x too, so its generator commutes with the field's, and both observables see only
the 2F coherences with Δm_x = 1. The signal at a scattering rate γ is therefore in closed form:
Re[exp(2πi f t) Σ_k c_k exp(λ_k γ t)].
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Legendre
from scipy.fft import next_fast_len
from scipy.linalg import block_diag

from streamqt.atoms import LightShift
from streamqt.basis import to_coordinates
from streamqt.calibration.fit import Fit, Linearised, Unknown, eliminated
from streamqt.calibration.learning import learnt
from streamqt.calibration.likelihood import Point, Values, stateless
from streamqt.calibration.recipes.intensity import Mixture
from streamqt.calibration.results import RecordFit
from streamqt.calibration.runs import MAX_SAMPLES, Run
from streamqt.calibration.verdicts import compared, record_warnings
from streamqt.detector import Detector
from streamqt.errors import InputError
from streamqt.estimation.whitening import Whitener, span
from streamqt.plan import Readout
from streamqt.sampling import Grid
from streamqt.states import coherent_state

# How far from the nominal values the search looks: Larmor frequency, and scattering rate.
FREQUENCY_REACH = 0.1
RATE_REACH = 1.6
_MIN_SAMPLES = 200
# Neither nodes nor terms are spent on a closer fit than this share of the signal, however little the noise.
FINEST_MISFIT = 1e-3
_POWER = "power"
# The terms that a constant field along x can show. How it varies within a run is laid to the coil.
_TERMS = ("larmor_x_hz.t1", "larmor_x_hz.t2", "larmor_hz.variance", "gain.t1", "gain.t2", "gain.t3")


class LarmorRun:
    """A run between two times after the trigger, on a grid that model signals are evaluated on.

    `condition` takes signals on `times_s` to what is compared with `data`; `baseline` holds the offset, drift
    and lines. Every fit is then least squares: data ≈ condition(signal) + baseline @ coefficients.
    """

    def __init__(
        self, run: Run, detector: Detector, span_s: tuple[float, float], sigma: float | None
    ) -> None:
        assert run.sample_rate_hz is not None
        self.name, self.rate_hz, self.sigma = run.name, run.sample_rate_hz, sigma and sigma * run.noise_scale
        detector.check(self.rate_hz)
        first, stop = (math.ceil((edge - run.start_time_s) * self.rate_hz - 1e-6) for edge in span_s)
        # A hardware filter remembers the signal from before the record, so the grid then starts earlier.
        first = first if detector.filter_in == "hardware" else max(first, 0)
        stop = min(stop, len(run.values))
        if stop - first > MAX_SAMPLES:
            raise InputError(
                f"{self.name} has {stop - first:,} samples to fit, past the limit of {MAX_SAMPLES:,}: "
                "average it down to a lower sample rate"
            )
        indices = np.arange(first, max(stop, first))
        self.times_s = run.start_time_s + indices / self.rate_hz
        volts = np.full(len(indices), np.nan)
        volts[indices >= 0] = run.values[indices[indices >= 0]]
        low, high = detector.clip or (-math.inf, math.inf)
        self._valid = (volts > low) & (volts < high)
        self.volts, self.samples = volts, int(self._valid.sum())
        if self.samples < _MIN_SAMPLES:
            raise InputError(
                f"{self.name} has {self.samples} usable samples in the {span_s[1]:g} s after the trigger, "
                f"and a fit needs at least {_MIN_SAMPLES}: check its time base and the detector's clip"
            )
        if np.ptp(volts[self._valid]) == 0:
            raise InputError(f"{self.name} holds no signal: every sample is {volts[self._valid][0]:g}")
        unknown = replace(detector, gain=1.0, baseline_order=detector.baseline_order or 0)
        self._readout = Readout(Grid(len(volts), self.rate_hz), unknown)
        self.use(-math.inf)

    def use(self, after_s: float) -> None:
        """Give weight only to the samples from this time after the trigger."""
        self.used = self._valid & (self.times_s >= after_s)
        self._whitener = whitener = Whitener(self._readout, self.used.astype(float))
        self.data = whitener.mapped(np.where(self.used, self.volts - self._readout.offsets, 0)[:, None])[:, 0]
        self.baseline = whitener.mapped(self._readout.unknown_shapes[0])
        # How many samples of white noise the conditioned noise is worth.
        self.independent = whitener.noise_trace / whitener.noise_peak

    def condition(self, signals: np.ndarray) -> np.ndarray:
        """Whiten (n, k) signals, which are zero before model time 0, as the detector would record them."""
        return self._whitener.mapped(self._readout.recorded(signals))

    def judged(self, signal: np.ndarray, slopes: np.ndarray, spent: float) -> tuple[RecordFit, list[str]]:
        readout = self._readout
        volts, plan = readout.recorded(signal), stateless(readout)
        fit, assessment = compared(self, readout, plan, volts, volts, spent, lambda: readout.recorded(slopes))
        fit = replace(fit, times_s=self.times_s)
        return fit, record_warnings(fit, assessment, int(readout.clipped(self.volts).sum()))

    def variance(self, fit: RecordFit) -> float:
        """The variance per conditioned sample that white noise would need to disturb a fit as much."""
        return fit.sigma**2 * self._whitener.noise_peak * fit.variance


class Modes:
    """The 2F modes of a Larmor run, for the observables (F_xF_y + F_yF_x, F_z)."""

    def __init__(self, experiment: LightShift) -> None:
        self.terms = {name: experiment.terms[name] for name in _TERMS if name in experiment.terms}
        self._span_s = experiment.span_s
        orders, vectors = np.linalg.eigh(-1j * experiment.control_generators()[0] / (2 * np.pi))
        basis = vectors[:, np.abs(orders - 1) < 0.5]
        self.exponents, modes = np.linalg.eig(basis.conj().T @ experiment.probe_generator() @ basis)
        ket = coherent_state((experiment.dim - 1) / 2, math.pi / 2, math.pi / 2)
        state = np.linalg.solve(modes, basis.conj().T @ to_coordinates(np.outer(ket, ket.conj())))
        observables = [experiment.changed(birefringence=a, faraday=1 - a).observable() for a in (1.0, 0.0)]
        self.amplitudes = (2 * to_coordinates(np.array(observables)) @ basis @ modes * state).T

    def roughened(self, times: np.ndarray, terms: Values) -> tuple[np.ndarray, np.ndarray]:
        """(the (n,) factor that these terms put on a signal, the (n, k) derivatives of its logarithm)."""
        shapes, exponent, gain = np.zeros((len(terms), len(times)), complex), 0j * times, 1 + 0 * times
        for shape, (name, value) in zip(shapes, terms.items(), strict=True):
            setting, kind, order = self.terms[name][:3]
            wave = Legendre.basis(order, (0, self._span_s))
            if setting == "gain":
                shape[:] = wave(times)
                gain = gain + value * shape.real
            else:
                shape[:] = (
                    -2 * (np.pi * times) ** 2 if kind == "spread" else 2j * np.pi * wave.integ(lbnd=0)(times)
                )
                exponent = exponent + value * shape
        shapes[[name.startswith("gain") for name in terms]] /= gain
        return gain * np.exp(exponent), shapes.T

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


class Precession(NamedTuple):
    """What one Larmor run has of its own. The weights are in volts."""

    larmor_hz: float
    time_origin_s: float
    birefringence: float
    faraday: float

    @property
    def weights(self) -> np.ndarray:
        return np.array([self.birefringence, self.faraday])


def _carrier(times: np.ndarray, larmor_hz: float) -> np.ndarray:
    return np.exp(2j * np.pi * larmor_hz * times) * (times >= 0)


def linearise(
    modes: Modes, record: LarmorRun, run: Precession, rates: np.ndarray, weights: np.ndarray, terms: Values
) -> tuple[np.ndarray, np.ndarray]:
    """The signal of each rate, and the mixture's derivatives.

    These are by the fields of Precession, by the logarithm of all rates together, and by the terms.
    """
    times = record.times_s + run.time_origin_s
    factor, shapes = modes.roughened(times, terms)
    carrier, envelopes = factor * _carrier(times, run.larmor_hz), modes.envelopes(times, rates)
    mixed = np.tensordot(weights, envelopes, axes=1)
    total = mixed @ run.weights
    decay = np.gradient(total, 1 / record.rate_hz)
    slope = 2j * np.pi * run.larmor_hz * total + decay
    derivatives = np.column_stack(
        [2j * np.pi * times * total, slope, mixed, times * decay, total[:, None] * shapes]
    )
    columns = (carrier * (envelopes.reshape(-1, 2) @ run.weights).reshape(len(rates), -1)).real.T
    return columns, (carrier[:, None] * derivatives).real


def _gaussian(rates: np.ndarray, centre: float) -> np.ndarray:
    weights = np.exp(-0.5 * ((rates / centre - 1) / 0.06) ** 2)
    return weights / weights.sum()


def search(
    modes: Modes, record: LarmorRun, nominal: LightShift, rates: np.ndarray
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
    """One or more runs that share an intensity distribution, which to the fit are one record.

    `weights` are the shares of the atoms in triangles on `rates`. They enter linearly, as a state does, and
    so are solved for at every point.
    """

    modes: Modes
    records: list[LarmorRun]
    runs: list[Precession]
    rates: np.ndarray
    weights: np.ndarray
    # One over each record's noise, so that costs are χ² once it is known.
    scales: list[float]
    # With two runs, the probe's power in the first over that in the second is fitted too.
    power: float = 1.0
    smoothing: float = 0.0
    terms: Values = field(default_factory=dict)
    noise, weighed, exact_slopes = 1.0, False, True

    def _linearised(self, index: int, rates: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, ...]:
        own = rates * self.power if index == 0 else rates
        return linearise(self.modes, self.records[index], self.runs[index], own, weights, self.terms)

    def system(self, rates: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """(columns, free, data) of all runs, stacked; on other `rates` if they are given.

        `free` has the slopes by each run's `Precession`, any power and the terms, and then the baselines.
        """
        weights = self.weights if rates is None else self.weights_on(rates)
        parts = []
        for index, (record, scale) in enumerate(zip(self.records, self.scales, strict=True)):
            signals = self._linearised(index, self.rates if rates is None else rates, weights)
            columns, slopes = (scale * record.condition(each) for each in signals)
            brighter = slopes[:, 4 : 3 + len(self.runs)] * (index == 0) / self.power
            common = np.hstack([brighter, slopes[:, 5:]])
            parts.append((columns, slopes[:, :4], common, scale * record.baseline, scale * record.data))
        stacked, own, commons, baselines, data = zip(*parts, strict=True)
        free = np.hstack([block_diag(*own), np.vstack(commons), block_diag(*baselines)])
        return np.vstack(stacked), free, np.concatenate(data)

    def weights_on(self, rates: np.ndarray) -> np.ndarray:
        """The present distribution, shared out among other evenly spaced rates."""
        step, other = self.rates[1] - self.rates[0], rates[1] - rates[0]
        edges = np.append(self.rates - step / 2, self.rates[-1] + step / 2)
        below = np.interp(rates[1:] - other / 2, edges, np.append(0, self.weights.cumsum()))
        return np.diff(below, prepend=0, append=1).clip(0)

    @property
    def _unknowns(self) -> dict[str, Unknown]:
        """Beyond a fraction of a fringe the slopes say nothing, so the widths are small."""
        found: dict[str, Unknown] = {}
        for index, (run, record) in enumerate(zip(self.runs, self.records, strict=True)):
            gain = float(np.abs(run.weights).max())
            widths = 0.01 / np.ptp(record.times_s), 0.01 / abs(run.larmor_hz), gain, gain
            found |= {
                f"{n} {index}": Unknown(*each) for n, *each in zip(run._fields, run, widths, strict=True)
            }
        found |= {_POWER: Unknown(self.power, 0.01, 0.1)} if len(self.runs) > 1 else {}
        known = self.modes.terms
        return found | {n: Unknown(x, known[n].width, known[n].low) for n, x in self.terms.items()}

    def _move(self, values: Values) -> None:
        numbers = list(values.values())
        self.runs = [Precession(*numbers[4 * index : 4 * index + 4]) for index in range(len(self.runs))]
        self.power = values.get(_POWER, 1.0)
        self.terms = {name: values[name] for name in self.terms}

    def evaluate(self, values: Values) -> Point:
        """This moves the runs to these values, and the weights to the best for them."""
        self._move(values)
        columns, free, data = self.system()
        # The weights are solved for with the slopes free, so that a step need not wait for them to follow.
        mixture = Mixture(columns, free, data)
        self.weights = weights = mixture.solve(self.smoothing)
        baseline, signal = span(free[:, len(values) :])[0], columns @ weights
        left = data - signal - baseline @ ((data - signal) @ baseline)
        slopes = free[:, : len(values)] - baseline @ (baseline.T @ free[:, : len(values)])
        smooth = mixture.cost(weights, self.smoothing) - mixture.cost(weights)
        return Point(values, left @ left + smooth, signal @ signal, self._dof, left, slopes, weights, weights)

    def slopes(self, point: Point, names: Sequence[str]) -> np.ndarray:
        return point.signal

    def quadratic(
        self, point: Point, slopes: np.ndarray, sandwich: bool = False
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return slopes.T @ slopes, point.residual @ slopes, slopes.T @ slopes

    def converge(self, steps: int = 12) -> float:
        """Fit the runs and the weights, and return the cost."""
        fit = Fit([self], unknowns := self._unknowns)
        start = fit.at({name: unknown.start for name, unknown in unknowns.items()})
        here, _, step = fit.converge(start, lambda here, local, step: step.fall < 0.01, steps)
        self._move(here.values)
        self.weights = here.points[0].amounts
        return here.cost - step.fall * step.noise

    def learn(self) -> None:
        """Take up the terms that the runs demand, beyond all that the distribution can make up for."""
        for _ in range(4):
            before, known = self.terms, self.modes.terms
            self.terms = {name: before.get(name, 0.0) for name in known}
            unknowns = {n: u._replace(prior=1e3 * u.width) for n, u in self._unknowns.items()}
            unknowns |= {n: Unknown(0.0, term.width, term.low, prior=term.width) for n, term in known.items()}
            columns, free, data = self.system()
            signal, count = columns @ self.weights, len(unknowns)
            # No share of the atoms can change by more than about the largest.
            shares = (columns - signal[:, None]) * self.weights.max()
            noise = np.linalg.norm(
                data - signal - free @ np.linalg.lstsq(free, data - signal)[0]
            ) / math.sqrt(self._dof)
            noise = max(noise, FINEST_MISFIT * float(np.std(signal)))
            widths = np.append(
                [u.width for u in unknowns.values()], np.full(free.shape[1] - count, np.std(data))
            )
            rows = np.hstack([free * widths, shares]) / noise
            hidden = np.arange(rows.shape[1]) >= count
            curvature, pull = eliminated(
                (rows.T @ rows)[None], ((data - signal) @ rows)[None] / noise, 1.0 * hidden
            )
            offsets = [self.terms.get(n, 0.0) / u.width for n, u in unknowns.items()]
            local = Linearised(np.array([np.pad(offsets, (0, hidden.sum()))]), curvature, pull, curvature)
            families = {name: term[:2] for name, term in known.items()}
            found = learnt(unknowns, local.of(np.arange(count)), unknowns.keys() - known.keys(), families, {})
            self.terms = {name: value for name, value in self.terms.items() if found[name].prior}
            if self.terms.keys() == before.keys():
                return
            self.converge()

    @property
    def _dof(self) -> float:
        return sum(record.independent for record in self.records)

    def judged(self, index: int) -> tuple[RecordFit, list[str]]:
        """How well one run is fitted, and its warnings."""
        columns, slopes = self._linearised(index, self.rates, self.weights)
        spent = 4 + np.count_nonzero(self.weights) / 2 / len(self.runs)
        return self.records[index].judged(columns @ self.weights, slopes, spent)
