"""What the search minimises for records of known states: their residuals, each in units of its own noise."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from streamqt.calibration.linear import covariance, solve
from streamqt.calibration.observed import Observed, judged
from streamqt.calibration.results import RecordFit
from streamqt.calibration.search import Quadratic
from streamqt.calibration.trials import Trials, Values
from streamqt.estimation.goodness.quality import Assessment
from streamqt.plan import Plan

# The root of the step of a squared setting's slope, in widths.
_ROOT_STEP = 0.2
_DEAR_STEP = 2e-3


@dataclass
class Known:
    """A record and its state. `shift` is what its own model adds to the settings, as for a late start.

    defect: what the model's exact signal has beyond the trials' quick one, in model units.
    """

    name: str
    observed: Observed
    rho: np.ndarray
    shift: Values
    defect: np.ndarray | float = 0.0


class KnownPoint(NamedTuple):
    """The best fit at some settings. `signals` are in volts at the model's own gain.

    columns, amounts: what enters linearly. With a free scale they begin with the gain and then the offsets.
    residual: of all the records, and last of the priors on their gains.
    """

    settings: Values
    cost: float
    power: float
    samples: int
    layouts: list[Plan]
    signals: list[np.ndarray]
    gains: np.ndarray
    columns: np.ndarray
    amounts: np.ndarray
    residual: np.ndarray


class KnownStates:
    """An `Objective`.

    scale: also fit one gain for all the records, and an offset for each.
    squared: settings that are fitted as their squares, since the signal's slope by them vanishes at zero.
    dear: settings that a stand-in is not asked about. While there are any, each point takes the full model.
    """

    def __init__(self, records: list[Known], scale: bool = False, squared: Collection[str] = ()) -> None:
        self.records, self._scale, self.squared = records, scale, squared
        self.dear: Collection[str] = ()

    @property
    def shortest(self) -> float:
        fewest = min(int(np.isfinite(record.observed.volts).sum()) for record in self.records)
        return min(max(20 / fewest, 1 / 64), 0.5)

    def values(self, record: Known, settings: Values) -> dict[str, float]:
        plain = {
            name: math.sqrt(value) if name in self.squared else value for name, value in settings.items()
        }
        return {name: value + record.shift.get(name, 0.0) for name, value in plain.items()}

    def _none(self, settings: Values) -> dict[str, float]:
        """What is squared acts at second order, so corrections and slopes are had sooner without it."""
        return {name: 0.0 for name in self.squared if name in settings}

    def _usual(self, trials: Trials) -> dict[str, float]:
        return {name: trials.own[name] for name in self.dear}

    def select(self, share: float, settings: Values, errors: Values) -> None:
        for record in self.records:
            record.observed.select(share, self.values(record, settings), errors)

    def _signals(self, settings: Values, exact: bool = False) -> list[np.ndarray]:
        """Records that share their trials are worked out together."""
        found: dict[int, np.ndarray] = {}
        for index, record in enumerate(self.records):
            if index not in found:
                trials = record.observed.trials
                group = {k: each for k, each in enumerate(self.records) if each.observed.trials is trials}
                stop = None if exact else max(each.observed.stop for each in group.values())
                states = np.array([each.rho for each in group.values()])
                values = self.values(record, settings)
                if exact and self.dear:
                    signals = trials.solved(values, states)
                else:
                    signals = trials.signals(values | self._usual(trials), states, stop, exact)
                found |= zip(group, signals, strict=True)
        return [found[index] for index in range(len(self.records))]

    def correct(self, settings: Values) -> None:
        """Measure the defects here. They change far more slowly than the signals."""
        settings = {**settings, **self._none(settings)}
        exact, quick = self._signals(settings, True), self._signals(settings)
        for record, right, rough in zip(self.records, exact, quick, strict=True):
            record.defect = right - rough

    def forget(self) -> None:
        self.dear = ()
        for record in self.records:
            record.defect = 0.0

    def _seen(self, layouts: Sequence[Plan], volts: Sequence[np.ndarray]) -> list[np.ndarray]:
        each = zip(self.records, layouts, volts, strict=True)
        return [r.observed.whitener(layout).apply(v) / r.observed.noise for r, layout, v in each]

    def evaluate(self, settings: Values) -> KnownPoint:
        if self.dear:
            self.correct(settings)
        records = self.records
        layouts = [record.observed.trials.layout(self.values(record, settings)) for record in records]
        quick = zip(records, layouts, self._signals(settings), strict=True)
        signals = [layout.recorded(signal + record.defect) for record, layout, signal in quick]
        seen = self._seen(layouts, signals)
        data = self._seen(
            layouts, [r.observed.centred(plan) for r, plan in zip(records, layouts, strict=True)]
        )
        signal, columns = np.concatenate(seen), []
        if self._scale:
            flats = self._seen(layouts, [np.ones(len(layout)) for layout in layouts])
            fixed = all(layout.detector.baseline_order is None for layout in layouts)
            columns += [signal[:, None], block_diag(*flats).T[:, : len(records) * fixed]]
        spread = float(layouts[0].gain_spreads.max())
        varying = len(records) if spread else 0
        design = np.hstack([*columns, spread * block_diag(*seen).T[:, :varying]])
        design = np.vstack([design, np.eye(design.shape[1])[design.shape[1] - varying :]])
        target = np.pad(np.concatenate(data) - (not self._scale) * signal, (0, varying))
        amounts = solve(design, target) if design.size else np.zeros(0)
        residual = target - design @ amounts
        gains = np.full(len(records), amounts[0] if self._scale else 1.0)
        gains += spread * amounts[-varying:] if varying else 0.0
        samples = sum(r.observed.whitener(layout).count for r, layout in zip(records, layouts, strict=True))
        power = float(np.mean(gains**2) * (signal @ signal))
        return KnownPoint(
            settings,
            float(residual @ residual),
            power,
            samples,
            layouts,
            signals,
            gains,
            design,
            amounts,
            residual,
        )

    def slopes(self, point: KnownPoint, names: Sequence[str]) -> list[np.ndarray]:
        """(N, k) volts for each record."""
        found, settings = [], {**point.settings, **self._none(point.settings)}
        exact, dear = self._signals(settings, True) if self.dear else [], {}
        for name in self.dear:
            step = _DEAR_STEP * self.records[0].observed.trials.model.widths[name]
            moved = self._signals(settings | {name: settings[name] + step}, True)
            dear[name] = [(there - here) / step for there, here in zip(moved, exact, strict=True)]
        for k, (record, gain) in enumerate(zip(self.records, point.gains, strict=True)):
            observed, trials = record.observed, record.observed.trials
            values = self.values(record, point.settings) | self._usual(trials)
            volts, rho = np.where(observed.used, observed.volts, math.nan), gain * record.rho
            plain = [name for name in names if name not in (*self.squared, *dear)]
            slopes = trials.slopes(values | self._none(values), rho, plain, observed.stop, volts)
            columns = dict(zip(plain, slopes.T, strict=True))
            columns |= {name: gain * point.layouts[k].recorded(each[k]) for name, each in dear.items()}
            for name in set(names) & set(self.squared):
                step = (_ROOT_STEP * trials.model.widths[name]) ** 2
                there = trials.readout(values | {name: math.sqrt(values[name] ** 2 + step)}, rho)
                columns[name] = (there - trials.readout(values, rho)) / step
            found.append(np.column_stack([columns[name] for name in names]))
        return found

    def _jacobian(self, point: KnownPoint, slopes: Sequence[np.ndarray]) -> np.ndarray:
        rows = np.vstack(self._seen(point.layouts, slopes))
        return np.pad(rows, ((0, len(point.residual) - len(rows)), (0, 0)))

    def linearise(self, point: KnownPoint, names: Sequence[str]) -> Quadratic:
        jacobian = distinct = self._jacobian(point, self.slopes(point, names))
        if point.columns.size:
            distinct = jacobian - point.columns @ solve(point.columns, jacobian)
        return Quadratic(distinct.T @ distinct, point.residual @ distinct, jacobian.T @ jacobian)

    def offsets(self, point: KnownPoint) -> np.ndarray:
        """Each record's fitted offset; none unless the scale is free and no baseline takes them up."""
        fitted = self._scale and point.layouts[0].detector.baseline_order is None
        return point.amounts[1 : 1 + len(self.records) * fitted]

    def judge(self, point: KnownPoint, slopes: Sequence[np.ndarray]) -> list[tuple[RecordFit, Assessment]]:
        """How well each record is fitted. The records are then weighed by what they leave."""
        offsets, found = np.append(self.offsets(point), np.zeros(len(self.records))), []
        for k, (record, layout) in enumerate(zip(self.records, point.layouts, strict=True)):
            observed, signal = record.observed, point.gains[k] * point.signals[k]
            volts = np.where(observed.used, observed.volts, math.nan)
            alone = len(self.records) == 1
            found.append(
                judged(record.name, layout, volts, signal, offsets[k], slopes[k], observed.sigma, alone)
            )
        return found

    def weigh(self, fits: Sequence[RecordFit]) -> None:
        for record, fit in zip(self.records, fits, strict=True):
            record.observed.noise = fit.sigma * math.sqrt(fit.variance)

    def errors(self, point: KnownPoint, slopes: Sequence[np.ndarray], widths: np.ndarray) -> np.ndarray:
        """The standard errors of the settings, none above its width, and then of `point.amounts`."""
        jacobian = np.hstack([self._jacobian(point, slopes), point.columns])
        jacobian = np.vstack([jacobian, np.eye(len(widths), jacobian.shape[1]) / widths[:, None]])
        # A filter leaves the noise correlated, so the covariance is a sandwich.
        influence, start, variances = jacobian @ covariance(jacobian), 0, 0.0
        for record, layout in zip(self.records, point.layouts, strict=True):
            whitener = record.observed.whitener(layout)
            variances += whitener.covariance(
                influence[start : (start := start + len(whitener.present))]
            ).diagonal()
        return np.sqrt(variances + np.square(influence[start:]).sum(axis=0))
