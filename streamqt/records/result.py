"""What came of a shot, or of a group of them: a state, its errors, and every reason to doubt it."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from streamqt.calibration.results import Parameter, parameter_table
from streamqt.estimation.bounds import fidelity_bounds
from streamqt.estimation.estimates import Expectation, PhysicalEstimate
from streamqt.estimation.expectation import BUDGET
from streamqt.estimation.goodness.quality import Assessment
from streamqt.estimation.mean import MeanState
from streamqt.estimation.pool import Member
from streamqt.estimation.purity import unbiased_purity
from streamqt.formatting import Rows, bounds_text, rows_html, rows_text, with_error
from streamqt.labels import printable
from streamqt.states import fidelity, is_pure, purity
from streamqt.tags import Tag

# Not figures, so neither in JSON nor in a result file.
_UNLISTED = ("kinds", "rows", "estimate", "member", "assessment", "mean", "target", "prepared", "shared")


def figures_of(
    estimate: PhysicalEstimate,
    assessment: Assessment,
    target: np.ndarray | None,
    watch: Mapping[str, np.ndarray],
) -> dict[str, Any]:
    """The fields of `Figures` that an estimate decides."""
    linear = estimate.linear
    found: dict[str, Any] = {"rho": estimate.rho, "rho_linear": linear.rho, "rho_stderr": linear.stderr}
    found |= {"purity": purity(estimate.rho), "expected_error": linear.expected_error, "target": target}
    found["purity_linear"], found["purity_stderr"] = unbiased_purity(linear)[:2]
    found |= {"warnings": assessment.texts, "kinds": assessment.titles, "misfit": assessment.misfit}
    found["observables"] = {name: linear.expectation(matrix) for name, matrix in watch.items()} or None
    if target is not None:
        # Only against a pure state is the fidelity linear in ρ, with an honest error bar.
        overlap = linear.expectation(target) if is_pure(target) else None
        unknown = math.nan, math.nan
        found["fidelity"] = fidelity(estimate.rho, target)
        found["fidelity_linear"], found["fidelity_stderr"] = overlap[:2] if overlap else unknown
        found["fidelity_budget"] = overlap.budget if overlap else dict.fromkeys(BUDGET, math.nan)
        found["fidelity_bounds"] = fidelity_bounds(linear, target, 0.95) if overlap else unknown
    return found


def _parts(found: Expectation) -> dict[str, float]:
    return {"value": found.value, "stderr": found.stderr, **found.budget}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Figures:
    """What a shot and a group both have. `Reconstruction` says what each means."""

    fidelity_linear: float | None = None
    fidelity_stderr: float | None = None
    fidelity_budget: dict[str, float] | None = None
    fidelity: float | None = None
    fidelity_bounds: tuple[float, float] | None = None
    target_name: str | None = None
    tags: dict[str, Tag] = field(default_factory=dict)
    observables: dict[str, Expectation] | None = None
    purity: float
    purity_linear: float
    purity_stderr: float
    expected_error: float
    misfit: bool
    warnings: list[str]
    rho: np.ndarray
    rho_linear: np.ndarray
    rho_stderr: np.ndarray
    kinds: list[str]
    target: np.ndarray | None = None

    def to_dict(self) -> dict[str, Any]:
        """Plain numbers, text and arrays, as `--json` prints them."""
        table = {each.name: getattr(self, each.name) for each in fields(self) if each.name not in _UNLISTED}
        table["observables"] = self.observables and {name: _parts(x) for name, x in self.observables.items()}
        if (parameters := table.get("parameters")) is not None:
            table["parameters"] = {name: entry.to_dict() for name, entry in parameters.items()}
        return {name: value for name, value in table.items() if value is not None}

    def quoted(self) -> Rows:
        """The figures to quote: the linear fidelity and any observables, with their errors."""
        found = {name: each[:2] for name, each in (self.observables or {}).items()}
        if self.fidelity_linear is not None and not math.isnan(self.fidelity_linear):
            found = {"fidelity": (self.fidelity_linear, self.fidelity_stderr or 0.0), **found}
        return [(name, with_error(value, error, "±")) for name, (value, error) in found.items()]

    def _rows(self) -> Rows:
        rows = self.quoted()
        if rows and rows[0][0] == "fidelity" and (budget := self.fidelity_budget):
            rows[0] = "fidelity", f"{rows[0][1]}  (linear and unbiased: quote this)"
            if budget["scatter"] or budget["calibration"]:
                rows.insert(1, ("its error", ", ".join(f"{part} {budget[part]:.2g}" for part in BUDGET)))
        if self.fidelity is not None:
            rows.append(("physical fidelity", f"{self.fidelity:.4f}  (of the state rho, and biased)"))
        if self.fidelity_bounds and not math.isnan(self.fidelity_bounds[0]):
            name, word, ends = bounds_text(*self.fidelity_bounds, 0.95).partition("bounds ")
            rows.append((name + word.strip(), f"{ends}  (to claim that it is above a value)"))
        return rows

    def label(self) -> str:
        """Its tags and its target."""
        target = {"target": self.target_name} if self.target_name else {}
        return ", ".join(f"{name} = {value}" for name, value in (self.tags | target).items())


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Reconstruction(Figures):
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
        `fidelity_budget` has the parts of that error. The target is `target`, and is called `target_name`.
    tags, prepared: from the table of files or the shot's own file. The latter is a density matrix.
    shared: whether its errors include any of the calibration.
    observables: an Expectation for each that was watched, by name.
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
    misfit_size: float
    widening: float
    converged: bool
    gain: float | None = None
    gain_stderr: float | None = None
    parameters: dict[str, Parameter] | None = None
    pinned: list[str] | None = None
    notes: list[str]
    plot: str | None = None
    prepared: np.ndarray | None = None
    shared: bool = False
    rows: Rows = field(default_factory=list)
    estimate: PhysicalEstimate | None = None
    member: Member | None = None
    assessment: Assessment | None = None

    def fidelity_text(self) -> str:
        """The one to quote and then the physical one, which is all that a mixed target has."""
        linear = dict(self.quoted()).get("fidelity")
        return f"{linear} (physical {self.fidelity:.4f})" if linear else f"{self.fidelity:.4f} (physical)"

    def _shown(self, warnings: list[str]) -> Rows:
        rows = self._rows()
        if self.gain is not None and self.gain_stderr is not None:
            rows.append(("atom number", f"{with_error(self.gain, self.gain_stderr, '±')} of the nominal"))
        return [*rows, *self.rows, *(("WARNING", text) for text in warnings)]

    def text(self, title: str, warnings: list[str]) -> str:
        """A few lines for a console, with the given warnings."""
        table = ["", *(f"  {line}" for line in parameter_table(self.parameters))] if self.parameters else []
        return "\n".join([rows_text(title, self._shown(warnings)), *table])

    def __repr__(self) -> str:
        return self.text(f"Reconstruction {self.path}".strip(), self.warnings)

    def _repr_html_(self) -> str:
        fitted = [(name, with_error(p.value, p.stderr, "±")) for name, p in (self.parameters or {}).items()]
        return rows_html(f"Reconstruction {self.path}", self._shown(self.warnings) + fitted)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Group(Figures):
    """The mean state of the shots that share some tags and a target, with the figures of a `Reconstruction`.

    tags: those that were grouped by. shots: how many are in it.
    mean: the MeanState, as from `combine`, for any other observable or function.
    """

    shots: int
    mean: MeanState

    def _shown(self) -> tuple[str, Rows]:
        rows = [("shots", str(self.shots)), *self._rows(), *(("WARNING", text) for text in self.warnings)]
        return printable(f"Group {self.label()}"), rows

    def __repr__(self) -> str:
        return rows_text(*self._shown())

    def _repr_html_(self) -> str:
        return rows_html(*self._shown())
