"""What a fit hands back: parameters with their errors, records beside their fits, and the report."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from streamqt.calibration.figure import report_figure
from streamqt.drawing import save_figure
from streamqt.errors import SolverError
from streamqt.estimation.goodness.quality import Assessment
from streamqt.labels import printable

if TYPE_CHECKING:
    from streamqt.estimation.estimates import PhysicalEstimate
    from streamqt.estimation.result import ShotResult
    from streamqt.models.model import Model
    from streamqt.plan import Plan

MAX_MISFIT = 0.1
# No small correction of the model will mend a misfit of this share.
HOPELESS = 0.4
_DPI = 130


class CalibrationError(SolverError):
    """The records do not give a fit that can be trusted. `.fits` holds the best attempts, for plotting."""

    def __init__(self, message: str, fits: tuple[RecordFit, ...] = ()) -> None:
        super().__init__(message)
        self.fits = fits

    def save_report(self, path: str | Path) -> None:
        """Plot the attempts to a .png, .pdf or .svg file."""
        save_figure(report_figure("The calibration failed", [], [str(self)], self.fits), path, _DPI)


@dataclass(frozen=True)
class Parameter:
    """One fitted number and its standard error, in the unit that its name gives.

    value, stderr: as fitted.
    start: the value before the fit.
    note: why it was kept, pinned or hardly measured, if it was.
    scatter: its rms from record to record, where a calibration has found one.
    """

    value: float
    stderr: float
    start: float = math.nan
    note: str = ""
    scatter: float = 0.0

    def to_dict(self) -> dict[str, Any]:
        entries = {"value": self.value, "stderr": self.stderr, "start": self.start, "note": self.note}
        return entries | ({"scatter": self.scatter} if self.scatter else {})


@dataclass(frozen=True, eq=False)
class RecordFit:
    """A record beside its fit, as they were compared: after any software filter, NaN where unused.

    times_s, data, fit: arrays of one length, the last two in volts.
    sigma: the noise per raw sample in volts.
    reduced_chi2: chi-squared over its degrees of freedom.
    misfit: the rms of the residual beyond noise, over the rms of the fitted signal.
    excess: 1 for a good fit, and otherwise the factor by which variances are widened.
    """

    name: str
    times_s: np.ndarray = field(repr=False)
    data: np.ndarray = field(repr=False)
    fit: np.ndarray = field(repr=False)
    samples: int
    sigma: float
    sigma_given: bool
    reduced_chi2: float
    snr: float
    misfit: float
    excess: float

    @property
    def noiseless(self) -> bool:
        """Whether the residual is as small as the fit's own numerical error, as only in a simulation."""
        return self.reduced_chi2 <= (1e-3 * self.snr) ** 2

    @property
    def imperfect(self) -> bool:
        """Whether the residual holds more than noise."""
        return self.excess > 1 and not self.noiseless

    @property
    def spikes(self) -> np.ndarray:
        """How far each sample lies from the fit, if that is over seven times the rms, and otherwise 0."""
        misses = np.nan_to_num(np.abs(self.data - self.fit))
        return misses * (misses > 7 * math.sqrt(misses @ misses / max(self.samples, 1)))

    @property
    def variance(self) -> float:
        """The multiple of σ² that the errors of a fit to this record rest on."""
        return self.excess * (1.0 if self.sigma_given else self.reduced_chi2)

    @property
    def lost(self) -> float:
        """The misfit against only the part of the record that varies, which a wrong fringe would spoil."""
        return self.misfit * max(self.snr * self.sigma / (float(np.nanstd(self.data)) + 1e-300), 1.0)

    def to_dict(self) -> dict[str, Any]:
        names = ("name", "samples", "sigma", "sigma_given", "reduced_chi2", "snr", "misfit", "excess")
        return {name: getattr(self, name) for name in names}

    def summary(self) -> str:
        source = "given" if self.sigma_given else "from the noise floor"
        return (
            f"{printable(self.name)}: {self.samples} samples, reduced chi-squared {self.reduced_chi2:.3f}, "
            f"sigma {self.sigma:.3g} ({source}), snr {self.snr:.3g}"
        )


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """A calibrated model and the evidence for it. `experiment` is the same as `model`.

    parameters: a Parameter for each setting, by name.
    fits: a RecordFit for each record.
    warnings: reasons for doubt, as sentences. They are returned, not raised.
    """

    experiment: Model
    parameters: Mapping[str, Parameter]
    fits: tuple[RecordFit, ...]
    warnings: tuple[str, ...] = ()

    @property
    def model(self) -> Model:
        return self.experiment

    def save(self, path: str | Path) -> None:
        """Write the calibrated model, as `Model.save` does."""
        self.experiment.save(path)

    def figure(self) -> Any:
        """A Matplotlib figure of data against fit, residuals and the intensity distribution."""
        protocol = getattr(self.experiment, "protocol", None)
        title = f"Calibration of the {protocol} protocol" if protocol else "Calibration"
        notices = [f"Warning: {text}" for text in self.warnings]
        return report_figure(title, parameter_table(self.parameters), notices, self.fits, self.experiment)

    def save_report(self, path: str | Path) -> None:
        """Save `figure` as a .png, .pdf or .svg file."""
        save_figure(self.figure(), path, _DPI)

    def to_dict(self) -> dict[str, Any]:
        """The report as plain data, as `calibrate --json` prints it."""
        return {
            "parameters": {name: entry.to_dict() for name, entry in self.parameters.items()},
            "records": [fit.to_dict() for fit in self.fits],
            "warnings": list(self.warnings),
            "experiment": self.experiment.to_dict(),
        }

    def table(self) -> str:
        """Each parameter with its standard error, and how well each record is fitted."""
        return "\n".join([*parameter_table(self.parameters), "", *(fit.summary() for fit in self.fits)])

    def __repr__(self) -> str:
        return "\n".join([self.table(), *(f"warning: {printable(text, 1000)}" for text in self.warnings)])


@dataclass(frozen=True, eq=False, repr=False)
class Refit:
    """A shot's state, and the model as it was in that shot. `experiment` is the same as `model`.

    estimate: the physical estimate. The errors of `estimate.linear` allow for the settings and any misfit.
    rho: its density matrix.
    parameters, fit: a Parameter for each setting, by name, and the RecordFit.
    warnings: reasons for doubt, as sentences. They are returned, not raised.
    pinned: the settings that this record cannot give, which keep their values.
    p_value: the chance of residuals this bad if the model is right; NaN if they cannot be tested.
    positivity_p_value: the chance that positivity raises chi-squared this much, which a wrong gain lowers.
    assessment: what lies behind `warnings`.
    clipped: how many samples reached the detector's limits.
    result: what all this is a view of, for `combine`.
    """

    experiment: Model
    estimate: PhysicalEstimate
    parameters: Mapping[str, Parameter]
    pinned: tuple[str, ...]
    fit: RecordFit
    p_value: float
    positivity_p_value: float
    warnings: tuple[str, ...]
    assessment: Assessment = field(default_factory=Assessment)
    clipped: int = 0
    result: ShotResult | None = None

    @property
    def rho(self) -> np.ndarray:
        return self.estimate.rho

    @property
    def model(self) -> Model:
        return self.experiment

    @cached_property
    def plan(self) -> Plan:
        """The plan at this shot's settings, built when it is first asked for."""
        return self.experiment.plan()

    def __repr__(self) -> str:
        lines = [repr(self.estimate), "", *parameter_table(self.parameters), "", self.fit.summary()]
        return "\n".join(lines + [f"warning: {text}" for text in self.warnings])


def with_spares(model: Model, table: dict[str, Parameter]) -> dict[str, Parameter]:
    """Add the settings for which another was fitted. A record gives only the difference, and its error."""
    return table | {
        spare: Parameter(value, table[usual].stderr, value, f"kept: {usual} is fitted in its place")
        for spare, usual in model.spare.items()
        for value in [model.settings[spare]]
        if usual in table and spare not in table
    }


def _to_error(value: float, error: float) -> str:
    """As many digits as reach the second digit of the error."""
    if not (0 < error < math.inf and value):
        return f"{value:.6g}"
    digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 2
    return f"{value:#.{min(max(digits, 1), 12)}g}".replace(".e", "e").rstrip(".")


def parameter_table(parameters: Mapping[str, Parameter]) -> list[str]:
    rows = [("parameter", "start", "value", "std. error", "")]
    for name, entry in parameters.items():
        start = f"{entry.start:.7g}" if math.isfinite(entry.start) else ""
        error = f"{float(f'{entry.stderr:.2g}'):g}" if math.isfinite(entry.stderr) else "unknown"
        scatter = f"{float(f'{entry.scatter:.2g}'):g} rms from record to record" * bool(entry.scatter)
        note = "; ".join(filter(None, [entry.note, scatter]))
        rows.append((name, start, _to_error(entry.value, entry.stderr), error, note))
    width = max(len(row[0]) for row in rows)
    return [f"{a:<{width}}  {b:>12}  {c:>13}  {d:>10}  {e}".rstrip() for a, b, c, d, e in rows]
