"""What a detector records with no atoms: its offset, baseline, interference lines, and noise with its colour.

Each is fitted as the estimator will later treat it, so the result is a `[detector]` table. Whatever is too
slow to tell from a polynomial over one record goes to the baseline, and is not called a line.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import solve_toeplitz
from scipy.optimize import minimize_scalar
from scipy.special import fdtrc

from streamqt.detector import Detector
from streamqt.errors import InputError
from streamqt.estimation.goodness.quality import undeclared_clipping
from streamqt.sampling import Grid, Record

LEAST_SAMPLES = 128
MOST_SAMPLES = 2**20
_MOST_LINES = 16
_MOST_ORDER = 16
_MOST_BASELINE = 3
# The chance that noise alone adds a line, or a term of the baseline.
_FALSE_P = 1e-3
_PADDING = 4
# A line is compared with the frequencies this many bins away, beyond the reach of its own window.
_BESIDE = np.r_[-24:-3, 4:25]


@dataclass(frozen=True)
class Noise:
    """sigma: the rms of a sample once offset, baseline and lines are out. lines: rms volts by hertz."""

    sigma: float
    offset: float
    baseline_order: int | None
    lines: dict[float, float]
    noise_ar: tuple[float, ...]
    samples: int
    warnings: tuple[str, ...]

    def settings(self) -> dict[str, Any]:
        """The fields of a Detector that this measures."""
        return {
            "offset": float(f"{self.offset:.6g}"),
            "baseline_order": self.baseline_order,
            "interference_hz": [float(f"{hertz:.8g}") for hertz in self.lines] or None,
            "noise_ar": [round(term, 7) for term in self.noise_ar] or None,
        }


def _autoregression(residuals: np.ndarray, most: int) -> np.ndarray:
    """The Yule–Walker terms, which are always stable, at the order that the Bayesian criterion chooses."""
    covariance = np.array(
        [np.vdot(residuals[lag:], residuals[: len(residuals) - lag]) for lag in range(most + 1)]
    )
    best, least = np.zeros(0), residuals.size * math.log(covariance[0])
    for order in range(1, most + 1):
        terms = solve_toeplitz(covariance[:order], covariance[1 : order + 1])
        left = max(covariance[0] - terms @ covariance[1 : order + 1], 1e-300)
        if (score := residuals.size * math.log(left) + order * math.log(residuals.size)) < least:
            best, least = terms, score
    return best


class _Fit:
    """Records as columns, with frequencies in cycles a sample. Fits are weighted for the noise's colour."""

    def __init__(self, records: np.ndarray) -> None:
        self.records = records
        self.terms = np.zeros(0)

    def white(self, columns: np.ndarray) -> np.ndarray:
        order = len(self.terms)
        return columns[order:] - sum(a * columns[order - lag : -lag] for lag, a in enumerate(self.terms, 1))

    def shapes(self, order: int | None, lines: Sequence[float]) -> np.ndarray:
        detector = Detector(baseline_order=order, interference_hz=tuple(lines))
        return detector.unknown_shapes(Grid(len(self.records), 1.0))

    def residuals(self, order: int | None, lines: Sequence[float]) -> np.ndarray:
        shapes = self.shapes(order, lines)
        return self.records - shapes @ np.linalg.lstsq(self.white(shapes), self.white(self.records))[0]

    def cost(self, order: int | None, lines: Sequence[float]) -> float:
        return float(np.square(self.white(self.residuals(order, lines))).sum())

    def next_line(self, lines: list[float]) -> float | None:
        """The frequency that stands highest above those beside it, if noise would hardly do that."""
        residuals = self.residuals(_MOST_BASELINE, lines)
        # Two terms level a sloping spectrum. More would swallow the line.
        self.terms = _autoregression(residuals, 2)
        white, count = self.white(residuals), self.records.shape[1]
        size = _PADDING * len(white)
        power = np.square(np.abs(np.fft.rfft(white * np.hanning(len(white))[:, None], size, axis=0))).sum(1)
        peaks = 1 + np.flatnonzero((power[1:-1] > power[:-2]) & (power[1:-1] >= power[2:]))
        peaks = peaks[peaks >= 2 * _PADDING]
        if not len(peaks):
            return None
        around = np.abs(peaks[:, None] + _PADDING * _BESIDE)
        # The median of chi-squared lies below its mean by this factor.
        floor = np.median(power[np.minimum(around, size - around)], axis=1) / (1 - 1 / (9 * count)) ** 3
        ratios = power[peaks] / np.maximum(floor, 1e-12 * power.max())
        # Neighbouring bins overlap and a median wastes some, which leaves about a third of their number.
        p = fdtrc(2 * count, 2 * count * len(_BESIDE) / 3, ratios) * len(white)
        found = peaks[p < _FALSE_P]
        return float(found[np.argmax(power[found])]) / size if len(found) else None

    def refined(self, line: float, others: list[float]) -> float:
        step = 0.5 / len(self.records)
        bounds = line - step, min(line + step, 0.5)
        return minimize_scalar(
            lambda trial: self.cost(_MOST_BASELINE, [*others, trial]),
            bounds=bounds,
            options={"xatol": 1e-6 * step},
        ).x

    def lines(self) -> list[float]:
        found: list[float] = []
        while len(found) < _MOST_LINES and (line := self.next_line(found)) is not None:
            found.append(self.refined(line, found))
            # Each was placed while the later ones still pulled on it.
            for index in range(len(found) - 1):
                found[index] = self.refined(found[index], found[:index] + found[index + 1 :])
        return sorted(found)

    def baseline_order(self, lines: list[float]) -> int | None:
        """The highest polynomial that explains more than noise of this colour would."""
        self.terms = _autoregression(self.residuals(_MOST_BASELINE, lines), _MOST_ORDER)
        orders, count = [None, *range(_MOST_BASELINE + 1)], self.records.shape[1]
        costs = [self.cost(order, lines) for order in orders]
        dof = count * (len(self.records) - len(self.terms) - 2 * len(lines) - _MOST_BASELINE - 1)
        for index in range(len(orders) - 1, 0, -1):
            if fdtrc(count, dof, (costs[index - 1] - costs[index]) / count / (costs[-1] / dof)) < _FALSE_P:
                return orders[index]
        return None


def _columns(records: Sequence[np.ndarray], length: int | None) -> tuple[np.ndarray, list[str]]:
    """Unbroken stretches of one length, as columns. The quadratures of complex samples count separately."""
    stretches = []
    for record in records:
        for part in (record.real, record.imag) if np.iscomplexobj(record) else (record,):
            stretches += [run for _, run in Record(part).runs()]
    longest = max(map(len, stretches), default=0)
    length = min(
        length or int(np.median([len(run) for run in stretches if 2 * len(run) >= longest] or [0])),
        longest,
        MOST_SAMPLES,
    )
    if length < LEAST_SAMPLES:
        raise InputError(f"measuring noise takes {LEAST_SAMPLES} samples in a row at least, got {length}")
    rows = np.concatenate([run[: len(run) // length * length].reshape(-1, length) for run in stretches])
    kept = rows[: MOST_SAMPLES // length]
    return kept.T.astype(float), [f"only the first {kept.size:,} samples were used"] * (len(kept) < len(rows))


def measure_noise(records: Sequence[np.ndarray], sample_rate_hz: float, length: int | None = None) -> Noise:
    """Fit records of volts taken with no atoms, cut into pieces of `length`, which should be a shot's."""
    columns, warnings = _columns(records, length)
    # A detector's offset is real, so that of complex samples is left to the baseline.
    offset = 0.0 if any(map(np.iscomplexobj, records)) else float(columns.mean())
    if not np.abs(columns).max() < 1e30:
        raise InputError("a sample is past 1e30, like an instrument's over-range code")
    fit = _Fit(columns - offset)
    if fit.residuals(_MOST_BASELINE, []).std() <= 1e-12 * np.abs(columns).max():
        raise InputError("the records hold no noise: the digitiser's range is too wide, or its input is off")
    lines = fit.lines()
    order = fit.baseline_order(lines)
    residuals, shapes = fit.residuals(order, lines), fit.shapes(order, lines)
    fit.terms = _autoregression(residuals, _MOST_ORDER)
    sigma = math.sqrt(np.square(residuals).mean() / (1 - shapes.shape[1] / len(shapes)))
    heights = {
        line * sample_rate_hz: float(
            np.std(fit.residuals(order, [f for f in lines if f != line]) - residuals)
        )
        for line in lines
    }
    white = fit.white(residuals)
    if (wildest := np.abs(white).max() / white.std()) > 6.5:
        warnings.append(
            f"a sample lies {wildest:.3g} sigma out: the records hold glitches, which raise sigma"
        )
    if len(lines) == _MOST_LINES or len(fit.terms) > _MOST_ORDER - 2 or order == _MOST_BASELINE:
        warnings.append(
            "the records are hard to describe as noise and a few lines: were there atoms in them?"
        )
    if len(levels := np.unique(columns)) > 1 and sigma < 0.5 * np.diff(levels).min():
        warnings.append(
            "the noise is under half a step of the digitiser, so sigma misses the rounding of a signal"
        )
    warnings += map(str, undeclared_clipping(columns.ravel()))
    return Noise(sigma, offset, order, heights, tuple(fit.terms.tolist()), columns.size, tuple(warnings))
