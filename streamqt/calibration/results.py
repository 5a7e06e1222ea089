"""What a fit hands back: parameters with their errors, records beside their fits, and the report."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from streamqt.errors import SolverError
from streamqt.labels import printable

if TYPE_CHECKING:
    from streamqt.atoms import LightShift, RfMicrowave


class CalibrationError(SolverError):
    """The records do not give a fit that can be trusted. `.fits` holds the best attempts, for plotting."""

    def __init__(self, message: str, fits: tuple[RecordFit, ...] = ()) -> None:
        super().__init__(message)
        self.fits = fits

    def save_report(self, path: str | Path) -> None:
        """Plot the attempts to a .png, .pdf or .svg file."""
        from streamqt.views.plots.calibration import report_figure, save_figure

        save_figure(report_figure("The calibration failed", [], [str(self)], self.fits), path)


@dataclass(frozen=True)
class Parameter:
    """One fitted number and its standard error, in the unit that its name gives."""

    value: float
    stderr: float
    start: float = math.nan
    note: str = ""

    def to_dict(self) -> dict[str, Any]:
        return {"value": self.value, "stderr": self.stderr, "start": self.start, "note": self.note}


@dataclass(frozen=True, eq=False)
class RecordFit:
    """A record beside its fit, as they were compared: after any software filter, NaN where unused.

    `sigma` is the noise per raw sample in volts. `misfit` is the rms of the residual beyond noise, over
    the rms of the fitted signal. `excess` is the residual's power in the signal's band over that of
    white noise of `sigma`: 1 for a good fit, and the factor by which variances are widened otherwise.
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
    """A calibrated experiment and the evidence for it."""

    experiment: LightShift | RfMicrowave
    parameters: Mapping[str, Parameter]
    fits: tuple[RecordFit, ...]
    warnings: tuple[str, ...] = ()

    def save(self, path: str | Path) -> None:
        """Write the calibrated experiment file."""
        self.experiment.save(path)

    def figure(self) -> Any:
        """A Matplotlib figure of data against fit, residuals and the intensity distribution."""
        from streamqt.views.plots.calibration import report_figure

        title = f"Calibration of the {self.experiment.protocol} protocol"
        notices = [f"Warning: {text}" for text in self.warnings]
        return report_figure(title, parameter_table(self.parameters), notices, self.fits, self.experiment)

    def save_report(self, path: str | Path) -> None:
        """Save `figure` as a .png, .pdf or .svg file."""
        from streamqt.views.plots.calibration import save_figure

        save_figure(self.figure(), path)

    def to_dict(self) -> dict[str, Any]:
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
        rows.append((name, start, _to_error(entry.value, entry.stderr), error, entry.note))
    width = max(len(row[0]) for row in rows)
    return [f"{a:<{width}}  {b:>12}  {c:>13}  {d:>10}  {e}".rstrip() for a, b, c, d, e in rows]
