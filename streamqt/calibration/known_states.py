"""Levenberg–Marquardt for the settings of a model whose initial states are known."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from streamqt.atoms import RfMicrowave
from streamqt.calibration.comparison import Comparison
from streamqt.calibration.linear import covariance, solve
from streamqt.calibration.results import RecordFit
from streamqt.calibration.surrogate import ORIGIN, Resolution, Surrogate, changed, sample
from streamqt.detector import Detector

# Fitted as its square, since the signal's slope against the spread itself vanishes at zero.
SPREAD = "intensity_spread"


class KnownStateFit:
    """Minimises Σ ‖data − gain · signal − baseline‖²/σ² + Σ ((setting − start)/width)².

    The gain and the baselines are solved for at every point. The signal is the surrogate's plus a `defect`,
    its difference from the model at a nearby point, which changes far more slowly than either.
    """

    def __init__(
        self, nominal: RfMicrowave, states: np.ndarray, records: list[Comparison], widths: Mapping[str, float]
    ) -> None:
        self.nominal, self.states, self.records = nominal, states, records
        self.names, self.widths = list(widths), np.array(list(widths.values()))
        self.start = np.array([getattr(nominal, name) ** (1 + (name == SPREAD)) for name in self.names])
        self.point = self.start.copy()
        lowest = {SPREAD: 0.0, "scattering_rate_hz": 0.05 * nominal.scattering_rate_hz}
        self._low = np.array(
            [lowest.get(n, low) for n, low in zip(widths, self.start - 4 * self.widths, strict=True)]
        )
        self._high = self.start + 4 * self.widths
        self._last_s = max(record.times_s[-1] for record in records)
        self._margin_s = 4 * widths[ORIGIN]
        self._surrogate = Surrogate(
            nominal, self.names, self._last_s + nominal.time_origin_s + self._margin_s
        )
        self._defects = [np.zeros(len(record.times_s)) for record in records]
        self._scales = np.ones(len(records))
        self._resolution = self._resolve(math.inf, rough=True)

    def settings(self, point: np.ndarray) -> dict[str, float]:
        pairs = zip(self.names, point.tolist(), strict=True)
        return {name: math.sqrt(value) if name == SPREAD else value for name, value in pairs}

    def _resolve(self, window_s: float, rough: bool) -> Resolution:
        settings = self.settings(self.point)
        end_s = min(window_s, self._last_s) + settings[ORIGIN] + self._margin_s / 4
        return self._surrogate.resolution(settings, end_s, rough)

    def _raw(self, settings: Mapping[str, float], resolution: Resolution) -> list[np.ndarray]:
        curves = self._surrogate.curves(settings, self.states, resolution)
        return [
            sample(curves, record.times_s + settings[ORIGIN])[:, k] for k, record in enumerate(self.records)
        ]

    def _signals(self, point: np.ndarray) -> list[np.ndarray]:
        parts = zip(
            self.records, self._raw(self.settings(point), self._resolution), self._defects, strict=True
        )
        return [record.condition(signal + defect) for record, signal, defect in parts]

    def _stacked(self, parts: Sequence[np.ndarray]) -> np.ndarray:
        return np.concatenate([scale * part for scale, part in zip(self._scales, parts, strict=True)])

    def _project(self, signal: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The linear columns (signal, baselines), their coefficients, and the residual."""
        baselines = block_diag(*(k * r.baseline for k, r in zip(self._scales, self.records, strict=True)))
        columns, data = np.column_stack([signal, baselines]), self._stacked([r.data for r in self.records])
        linear = solve(columns, data)
        return columns, linear, data - columns @ linear

    def _slopes(self, signal: np.ndarray) -> np.ndarray:
        """The signal's derivative by each setting, per width."""
        # Last to first, so that those which leave the Hamiltonian alone reuse its unitaries.
        moves = np.diag(1e-4 * self.widths)[::-1]
        return (
            1e4
            * np.column_stack([self._stacked(self._signals(self.point + m)) - signal for m in moves])[:, ::-1]
        )

    def scan_origin(self, window_s: float, reach_s: float) -> list[int]:
        """Move to the best time origin within reach, and return the state that each record is most like."""
        settings = self.settings(self.point)
        curves = self._surrogate.curves(settings, self.states, self._resolve(window_s, rough=True))
        origins = settings[ORIGIN] + np.linspace(-reach_s, reach_s, 81)
        likeness = np.zeros((len(origins), len(self.records), len(self.states)))
        for k, record in enumerate(self.records):
            record.use(reach_s - settings[ORIGIN], window_s)
            data = record.data - record.baseline @ solve(record.baseline, record.data)
            for row, origin in zip(likeness, origins, strict=True):
                signals = record.condition(sample(curves, record.times_s + origin))
                signals -= record.baseline @ np.linalg.lstsq(record.baseline, signals)[0]
                row[k] = data @ signals / (np.linalg.norm(data) * np.linalg.norm(signals, axis=0) + 1e-300)
        self.point[self.names.index(ORIGIN)] = origins[np.abs(np.einsum("okk->o", likeness)).argmax()]
        return np.abs(likeness[np.abs(likeness).max(axis=2).sum(axis=1).argmax()]).argmax(axis=1).tolist()

    def descend(self, window_s: float, rough: bool = False) -> None:
        """Converge on the samples up to `window_s` after the trigger."""
        for record in self.records:
            record.use((2e-6 if rough else 1e-7) - self.settings(self.point)[ORIGIN], window_s)
        samples = sum(record.samples for record in self.records)
        self._resolution = self._resolve(window_s, rough)
        signal, damping = self._stacked(self._signals(self.point)), 1e-6
        for _ in range(15):
            columns, linear, residual = self._project(signal)
            noise = math.sqrt(
                max(residual @ residual, 1e-12 * linear[0] ** 2 * signal @ signal, 1e-200) / max(samples, 1)
            )
            jacobian = linear[0] * self._slopes(signal)
            jacobian = (jacobian - columns @ np.linalg.lstsq(columns, jacobian)[0]) / noise
            offsets = (self.point - self.start) / self.widths
            curvature, pull = (
                jacobian.T @ jacobian + np.eye(len(offsets)),
                jacobian.T @ residual / noise - offsets,
            )
            free = ~(((self.point <= self._low) & (pull < 0)) | ((self.point >= self._high) & (pull > 0)))
            cost, gain = residual @ residual / noise**2 + offsets @ offsets, 0.0
            for _ in range(6):
                step = np.zeros(len(offsets))
                step[free] = np.linalg.solve(
                    (curvature + damping * np.diag(curvature.diagonal()))[free][:, free], pull[free]
                )
                point = np.clip(self.point + step * self.widths, self._low, self._high)
                trial = self._stacked(self._signals(point))
                misfit, offsets = self._project(trial)[2] / noise, (point - self.start) / self.widths
                if (gain := cost - misfit @ misfit - offsets @ offsets) > -1e-3:
                    self.point, signal, damping = point, trial, damping / 10
                    break
                damping = max(30 * damping, 1e-3)
            # A step that lowers the cost by less than this leaves a second step with nothing to do.
            if gain < (0.1 if rough else 0.01) * samples:
                break

    def correct(self, whole_ensemble: bool) -> None:
        """Measure the defect here: for the whole ensemble, or more cheaply at the nominal intensity alone."""
        settings = self.settings(self.point)
        model, resolution = replace(self.nominal, **settings), self._resolution  # type: ignore[arg-type]
        if not whole_ensemble:
            model = replace(model, intensity_spread=0.0, intensity_nodes=None, intensity_weights=None)
            resolution = resolution._replace(nodes=np.ones(1), weights=np.ones(1))
        rough = self._raw(settings, resolution)
        held = {key: np.pad(getattr(model, key), (0, 8), mode="edge") for key in ("phi_x", "phi_y", "phi_mw")}
        grids = [(record.times_s[0], record.rate_hz, len(record.times_s)) for record in self.records]
        for first_s, rate_hz, count in set(grids):
            chosen = [k for k, grid in enumerate(grids) if grid == (first_s, rate_hz, count)]
            timing = {
                ORIGIN: settings[ORIGIN] + first_s,
                "sample_rate_hz": rate_hz,
                "duration_s": count / rate_hz,
            }
            exact = changed(model, **timing, **held, detector=Detector()).signal(self.states[chosen])
            for k, signal in zip(chosen, exact, strict=True):
                self._defects[k] = signal - rough[k]

    def assess(self, sigma: float | None) -> list[RecordFit]:
        signals = self._signals(self.point)
        gain = self._project(self._stacked(signals))[1][0]
        share = (len(self.names) + 1) // len(signals) + 1
        return [
            record.assess(gain * s, sigma, share) for record, s in zip(self.records, signals, strict=True)
        ]

    def weigh(self, fits: Sequence[RecordFit]) -> None:
        """Weight each record by its noise."""
        self._scales = np.array([r.variance(fit) ** -0.5 for r, fit in zip(self.records, fits, strict=True)])

    def errors(self) -> tuple[np.ndarray, np.ndarray]:
        """The gain and baselines, and the standard errors of the settings and then of those."""
        signal = self._stacked(self._signals(self.point))
        columns, linear, _ = self._project(signal)
        jacobian = np.hstack([linear[0] * self._slopes(signal), columns])
        errors = np.sqrt(
            covariance(np.vstack([jacobian, np.eye(len(self.names), jacobian.shape[1])])).diagonal()
        )
        errors[: len(self.names)] *= self.widths
        return linear, errors
