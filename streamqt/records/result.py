"""What came of one shot: a state, its errors, and every reason to doubt it."""

from __future__ import annotations

from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from streamqt.calibration.results import Parameter, parameter_table
from streamqt.estimation.estimates import PhysicalEstimate
from streamqt.estimation.goodness.quality import Assessment
from streamqt.estimation.pool import Member
from streamqt.formatting import Rows, rows_html, rows_text, with_error

# Not figures of the shot, so neither in JSON nor in a result file.
_UNLISTED = ("kinds", "rows", "estimate", "member", "assessment")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Reconstruction:
    """One shot's result. **Read `warnings` before you use it.**

    path, channel, segment: where the shot came from; `path` is empty for an array.
    samples, missing, clipped: samples used, absent and left out.
    rank: directions measured, of d² − 1.
    sigma: the noise on each of the instrument's samples, given or estimated.
    chi2, dof, p_value, misfit: how well the model fits, and whether it failed.
    misfit_size: the rms that neither the model nor noise explains, as a share of the signal's.
    widening: the factor by which every error here was widened, to match a misfit.
    purity: of `rho`, and biased. `purity_linear` is unbiased, with the error `purity_stderr`.
    expected_error: the rms Hilbert–Schmidt error of the linear estimate.
    fidelity: of `rho` to the target, and biased. For a pure target `fidelity_linear` is unbiased, with the
        error `fidelity_stderr`, and `fidelity_bounds` hold the truth with 95 % confidence.
    gain, gain_stderr: with `gain_spread`, this shot's gain (its atom number) over the detector's.
    parameters, pinned: the settings that were fitted, by name, and those that the record could not give.
    warnings: reasons for doubt, each a sentence that starts with its kind. `kinds` has each kind once.
    notes: what was done to the samples, or assumed about them.
    rho, rho_linear: (d, d) the physical and the linear estimate.
    rho_stderr: (d, d) complex, the standard errors of the real and imaginary parts of `rho_linear`.
    estimate: the PhysicalEstimate itself, for other observables; None if a worker process made it.
    member, assessment: what `combine` needs of it.
    """

    path: str
    channel: str
    segment: int
    samples: int
    missing: int
    clipped: int
    rank: int
    sigma: float
    chi2: float
    dof: float
    p_value: float
    misfit: bool
    misfit_size: float
    widening: float
    converged: bool
    purity: float
    purity_linear: float
    purity_stderr: float
    expected_error: float
    fidelity: float | None = None
    fidelity_linear: float | None = None
    fidelity_stderr: float | None = None
    fidelity_bounds: tuple[float, float] | None = None
    gain: float | None = None
    gain_stderr: float | None = None
    parameters: dict[str, Parameter] | None = None
    pinned: list[str] | None = None
    warnings: list[str]
    notes: list[str]
    rho: np.ndarray
    rho_linear: np.ndarray
    rho_stderr: np.ndarray
    plot: str | None = None
    kinds: list[str]
    rows: Rows = field(default_factory=list)
    estimate: PhysicalEstimate | None = None
    member: Member | None = None
    assessment: Assessment | None = None

    def to_dict(self) -> dict[str, Any]:
        """Plain numbers, text and arrays, as `--json` prints them."""
        table = {each.name: getattr(self, each.name) for each in fields(self) if each.name not in _UNLISTED}
        if self.parameters is not None:
            table["parameters"] = {name: entry.to_dict() for name, entry in self.parameters.items()}
        return {name: value for name, value in table.items() if value is not None}

    def fidelity_text(self) -> str:
        text = f"{self.fidelity:.4f}"
        if self.fidelity_linear is None or self.fidelity_stderr is None or np.isnan(self.fidelity_linear):
            return text
        return f"{text} (linear {with_error(self.fidelity_linear, self.fidelity_stderr)})"

    def _rows(self, warnings: list[str]) -> Rows:
        rows = [] if self.fidelity is None else [("fidelity", self.fidelity_text())]
        if self.fidelity_bounds is not None and not np.isnan(self.fidelity_bounds[0]):
            rows.append(("95 % bounds", "{:.4f} to {:.4f}".format(*self.fidelity_bounds)))
        if self.gain is not None and self.gain_stderr is not None:
            rows.append(("atom number", f"{with_error(self.gain, self.gain_stderr)} of the nominal"))
        return [*rows, *self.rows, *(("WARNING", text) for text in warnings)]

    def text(self, title: str, warnings: list[str]) -> str:
        """A few lines for a console, with the given warnings."""
        table = ["", *(f"  {line}" for line in parameter_table(self.parameters))] if self.parameters else []
        return "\n".join([rows_text(title, self._rows(warnings)), *table])

    def __repr__(self) -> str:
        return self.text(f"Reconstruction {self.path}".strip(), self.warnings)

    def _repr_html_(self) -> str:
        fitted = [(name, with_error(p.value, p.stderr)) for name, p in (self.parameters or {}).items()]
        return rows_html(f"Reconstruction {self.path}", self._rows(self.warnings) + fitted)
