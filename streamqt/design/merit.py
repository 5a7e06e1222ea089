"""How well a model measures: the figures that judge a waveform, and a quick form of them with a gradient."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.signal import lfilter

from streamqt.dynamics.adjoint import UnitaryRecord, decay_envelope
from streamqt.dynamics.superoperators import bandwidth
from streamqt.estimation.goodness.colour import innovations
from streamqt.estimation.whitening import Whitener, span
from streamqt.models.waveform import Waveform
from streamqt.plan import Plan, Readout

CRITERIA = ("trace", "entropy")
# The estimator's threshold for an unmeasured direction. As a ridge, it keeps the costs finite.
_RCOND = 1e-10
_Map = Callable[[np.ndarray], np.ndarray]


class Merit(NamedTuple):
    """How well a plan measures, with C the covariance of the linear estimate for noise of σ = 1.

    That is in the units of the observable, as the part with the greatest gain records it.

    trace: Tr C, the mean squared Hilbert–Schmidt error.
    entropy: ½ ln det C per direction, in nats.
    rank: the directions measured. The other two are infinite unless it is d² − 1.
    """

    trace: float
    entropy: float
    rank: int


class Judgement(NamedTuple):
    """`cost` is finite at any rank. `gain_stderr` is None unless the gain is unknown."""

    cost: float
    merit: Merit
    gain_stderr: float | None


def _costly(plan: Plan) -> Readout:
    """The plan's readout without the filters that the noise goes through too, which cost no information."""
    unfiltered: dict[str, Any] = dict.fromkeys(("bandpass_hz", "filter_sos", "filter_taps")) | {
        "filter_in": "software"
    }
    return Readout.join(
        Readout(p.grid, replace(p.detector, **unfiltered) if p.coloured else p.detector, p.iq, p.nuisance)
        for p in plan.parts
    )


def _quick_readout(plan: Plan, stride: int) -> tuple[_Map, _Map]:
    """Nearly what a plan's readout makes of every `stride`-th row, and the adjoint of that."""
    detector, terms = (readout := _costly(plan)).detector, plan.detector.noise_ar or ()
    past = np.ones(len(terms) + 1, bool)
    taps = innovations(np.eye(len(past)), past, terms)[-1, ::-1] if terms else None

    def whitened(rows: np.ndarray) -> np.ndarray:
        return rows if taps is None else lfilter(taps, [1.0], rows, axis=0)

    def filtered(rows: np.ndarray) -> np.ndarray:
        return whitened(detector.filter(rows, plan.sample_rate_hz))

    shapes = readout.unknown_shapes[0][plan.first_sample :: stride]
    basis = span(whitened(shapes) if shapes.size else shapes)[0]

    def projected(rows: np.ndarray) -> np.ndarray:
        return rows - basis @ (basis.T @ rows) if basis.size else rows

    # The adjoint of a causal filter is the same filter, run backwards in time.
    return lambda rows: projected(filtered(rows)), lambda rows: filtered(projected(rows)[::-1])[::-1]


class Judge:
    """Rates plans like `first`. With its `gain_spread`, the atom number is one more unknown.

    The record then measures g·ρ, whose trace coordinate is g/√d. An error δg moves a pure state by
    δg·√(1 − 1/d), so that coordinate is scaled by √(d − 1) to count like the others. Its prior is worth more
    in a noisier record, which is why this needs `snr`, that of a typical pure state under `first`.
    """

    def __init__(self, first: Plan, criterion: str, snr: float) -> None:
        self.criterion, self._gain = criterion, max(abs(part.detector.gain) for part in first.parts)
        dim, rows = first.dim, np.abs(_costly(first).recorded(first.coordinates))[first.active] / self._gain
        spread, self._scale = first.detector.gain_spread or 0.0, math.sqrt(dim - 1)
        power = (rows[:, :-1] ** 2).sum(axis=1) / (dim * (dim + 1)) + rows[:, -1] ** 2 / dim
        # σ in units of the error of the scaled coordinate for δg = 1.
        self._noise = math.sqrt(power.mean() / (1 + first.iq)) / snr / math.sqrt(1 - 1 / dim)
        self._prior = np.zeros(dim**2 - (not spread))
        self._prior[-1] = (self._noise / spread) ** 2 if spread else 0.0
        self._counts_gain = bool(spread)

    def __call__(self, plan: Plan) -> Judgement:
        readout = _costly(plan)
        rows = (
            Whitener(readout, plan.active.astype(float)).apply(readout.recorded(plan.coordinates))
            / self._gain
        )
        rows[:, -1] /= self._scale
        information = rows.T @ rows
        values = np.linalg.eigvalsh(information[:-1, :-1])
        floor, gain_stderr = max(_RCOND * values[-1], 1e-300), None
        rank = int((values > floor).sum())
        if self._counts_gain:
            values, vectors = np.linalg.eigh(information + np.diag(self._prior))
            gain_stderr = self._noise * math.sqrt(vectors[-1] ** 2 @ (1 / values.clip(floor)))
        variances = 1 / values.clip(floor)
        figures = {"trace": float(variances.sum()), "entropy": float(np.log(variances).mean() / 2)}
        merit = Merit(rank=rank, **figures) if rank == plan.dim**2 - 1 else Merit(math.inf, math.inf, rank)
        return Judgement(figures[self.criterion], merit, gain_stderr)

    def quick_cost(
        self, waveform: Waveform, vector: np.ndarray, plan: Plan
    ) -> Callable[[np.ndarray], tuple[float, np.ndarray]]:
        """vector ↦ (ln Tr C or the entropy, its gradient), with the decay of `plan`, which `vector` gives."""
        times, full = plan.times_s[plan.first_sample :], plan.coordinates[plan.first_sample :, :-1]
        size, observable = len(self._prior), waveform.observable
        # The information is a time integral, so samples well past the signal's bandwidth add only work.
        fastest = bandwidth(waveform.hamiltonians(vector)[0]).max()
        spare = 2 * np.pi * plan.sample_rate_hz / max(3 * fastest, 1e-30)
        white = plan.detector.noise_filtered and not plan.detector.noise_ar
        stride = max(1, int(min(spare, len(times) / (3 * size)))) if white else 1
        read, read_back = _quick_readout(plan, stride)
        envelope = decay_envelope(full, times, observable)[::stride]
        record = UnitaryRecord(waveform.edges, times[::stride], math.sqrt(stride) * envelope, observable)
        # What is pumped at one time is read at all later ones, decayed only for the time between.
        share = stride / (plan.sample_rate_hz * math.sqrt(plan.dim) * self._scale * envelope)
        pump = UnitaryRecord(waveform.edges, times[::stride], share, waveform.pumping)
        ridge = np.diag(_RCOND * np.linalg.norm(full, 2) ** 2 + self._prior)

        def cost(vector: np.ndarray) -> tuple[float, np.ndarray]:
            hamiltonians, to_vector = waveform.hamiltonians(vector)
            rows, from_rows = record.rows(hamiltonians)
            seen = rows
            if self._counts_gain:
                pumped, from_pumped = pump.rows(hamiltonians)
                so_far = pumped.cumsum(axis=0) - pumped / 2
                seen = np.column_stack([rows, np.einsum("ia,ia->i", rows, so_far)])
            seen = read(seen)
            information = seen.T @ seen + ridge
            covariance = np.linalg.inv(information)
            if self.criterion == "trace":
                value, slope = np.log(covariance.trace()), -2 * covariance @ covariance / covariance.trace()
            else:
                value, slope = -np.linalg.slogdet(information)[1] / (2 * size), -covariance / size
            pull = read_back(seen @ slope)
            if not self._counts_gain:
                return float(value), to_vector(from_rows(pull))
            later = pull[:, -1:] * rows
            gradient = from_rows(pull[:, :-1] + pull[:, -1:] * so_far)
            gradient += from_pumped(later[::-1].cumsum(axis=0)[::-1] - later / 2)
            return float(value), to_vector(gradient)

        return cost
