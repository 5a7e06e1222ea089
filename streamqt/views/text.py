"""Estimates and plans as text and as HTML. The text is ASCII, so any console or log file can hold it."""

from __future__ import annotations

import math
from html import escape
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamqt.estimation.misfit import MISFIT_P_VALUE
from streamqt.views.labels import basis_labels, printable
from streamqt.views.numbers import with_error, with_prefix

if TYPE_CHECKING:
    from streamqt.plan import Plan

_SHOWN_POPULATIONS = 4
_LARGEST_HTML_MATRIX = 32

Rows = list[tuple[str, str]]


class Caution(NamedTuple):
    """A reason not to take an estimate at face value."""

    brief: str
    detail: str


def p_text(p_value: float) -> str:
    return "p < 1e-12" if p_value < 1e-12 else f"p = {p_value:.2g}"


def cautions(estimate: Any, fit_p: float = math.nan) -> list[Caution]:
    """What a reader must know before quoting an estimate. `fit_p` is a further test of its residuals."""
    directions = len(estimate.rho) ** 2 - 1
    found = []
    if (p_value := np.fmin(getattr(estimate, "linear", estimate).p_value, fit_p)) < MISFIT_P_VALUE:
        detail = f"the model does not explain the data ({p_text(p_value)}), so state and errors may be wrong"
        found.append(Caution("misfit", detail))
    elif (p_value := getattr(estimate, "positivity_p_value", math.nan)) < MISFIT_P_VALUE:
        detail = f"no physical state fits the data ({p_text(p_value)}): check gain, offset and units"
        found.append(Caution("misfit", detail))
    if not getattr(estimate, "converged", True):
        found.append(Caution("not converged", "the solver stopped before it reached the optimum"))
    if estimate.rank < directions:
        detail = f"{directions - estimate.rank} of {directions} directions are not measured"
        found.append(Caution(f"rank {estimate.rank} of {directions}", detail))
    return found


def fit_text(linear: Any) -> str:
    """How well a linear estimate fits its data, or why that is not known."""
    if linear.sigma is not None:
        return f"noise estimated from the residuals, sigma = {linear.sigma:.3g}"
    if not (math.isfinite(linear.chi2) and linear.dof > 0):
        return "too few samples to test"
    tested = f", {p_text(linear.p_value)}" if math.isfinite(linear.p_value) else ""
    return f"chi2/dof = {linear.chi2:.1f}/{linear.dof:.0f} = {linear.chi2 / linear.dof:.3f}{tested}"


def _estimate_rows(estimate: Any) -> Rows:
    linear = getattr(estimate, "linear", estimate)
    rho, dim = estimate.rho, len(estimate.rho)
    names = [name.replace("⟩", ">") for name in basis_labels(getattr(estimate, "labels", None), dim)]
    rows = [
        ("data", f"{estimate.samples:,} samples, rank {estimate.rank} of {dim**2 - 1}"),
        ("fit", fit_text(linear)),
    ]
    if math.isfinite(linear.expected_error):
        rows.append(("expected error", f"{linear.expected_error:.3g} (linear estimate, rms Hilbert-Schmidt)"))
    populations = rho.diagonal().real
    largest = np.sort(np.argsort(-populations, kind="stable")[:_SHOWN_POPULATIONS])
    eigenvalues = np.linalg.eigvalsh(rho)[::-1].round(4) + 0.0
    shown = [f"{value:.4f}" for value in eigenvalues]
    rows.append(("eigenvalues", ", ".join(shown if dim <= 5 else [*shown[:3], "...", shown[-1]])))
    if linear is estimate:
        errors = linear.stderr.diagonal().real
        entries = [f"{names[i]} {with_error(populations[i], errors[i])}" for i in largest]
    else:
        rows.append(("purity", f"{np.vdot(rho, rho).real:.4f}"))
        entries = [f"{names[i]} {abs(populations[i]):.4f}" for i in largest]
    title = "populations" if dim <= _SHOWN_POPULATIONS else "top populations"
    rows += [("" if index else title, entry) for index, entry in enumerate(entries)]
    if linear is not estimate:
        outcome = "converged" if estimate.converged else "stopped"
        rows.append(("solver", f"{estimate.solver}, {outcome} after {estimate.iterations} iterations"))
    return rows + [("WARNING", f"{brief}: {detail}") for brief, detail in cautions(estimate)]


def _estimate_title(estimate: Any) -> str:
    method = f", {estimate.method}" if hasattr(estimate, "method") else ""
    return f"{type(estimate).__name__}, d = {len(estimate.rho)}{method}"


def _setting(value: Any) -> str:
    if isinstance(value, list | tuple | np.ndarray):
        flat = np.ravel(value)
        return f"[{', '.join(f'{x:g}' for x in flat)}]" if len(flat) <= 2 else f"[{len(flat)} values]"
    return f"{value:g}" if isinstance(value, float) else printable(value, 40)


def _plan_rows(plan: Plan) -> Rows:
    rate = plan.sample_rate_hz
    rows = [("samples", f"{len(plan):,} at {with_prefix(rate, 'S/s')}, {with_prefix(len(plan) / rate, 's')}")]
    if plan.time_origin_s:
        rows.append(("time origin", with_prefix(plan.time_origin_s, "s")))
    if plan.labels:
        names = [name.replace("⟩", ">") for name in basis_labels(plan.labels, plan.dim)]
        rows.append(("basis", " ".join(names if plan.dim <= 7 else [*names[:3], "...", *names[-2:]])))
    if plan.experiment:
        rows.append(("protocol", printable(plan.experiment.get("protocol", "not named"), 60)))
    if settings := plan.detector.to_dict():
        rows.append(("detector", ", ".join(f"{key} = {_setting(value)}" for key, value in settings.items())))
    if plan.observables:
        rows.append(("observables", printable(", ".join(plan.observables), 80)))
    return [*rows, ("fingerprint", plan.fingerprint)]


def _text(title: str, rows: Rows) -> str:
    width = max(len(name) for name, _ in rows)
    return "\n".join([title, *(f"  {name:<{width}}  {value}" for name, value in rows)])


def _html(title: str, rows: Rows, picture: str = "") -> str:
    cell = 'style="text-align:left;padding:1px 8px;{}"'
    lines = []
    for name, value in rows:
        style = cell.format("color:#D55E00;font-weight:bold" if name == "WARNING" else "")
        lines.append(f"<tr><th {style}>{escape(name)}</th><td {style}>{escape(value)}</td></tr>")
    return (
        f'<div><b>{escape(title)}</b><div style="display:flex;flex-wrap:wrap;gap:16px;align-items:center">'
        f"<table>{''.join(lines)}</table>{picture}</div></div>"
    )


def _matrix_svg(rho: NDArray[np.complex128], names: list[str]) -> str:
    """|ρ_jk| as shaded squares, each naming its element under the pointer."""
    dim, top = len(rho), np.abs(rho).max()
    squares = [
        f'<rect x="{k}" y="{j}" width="1" height="1" fill-opacity="{abs(value) / top:.2f}">'
        f"<title>{escape(names[j])}, {escape(names[k])}: {value:.4f}</title></rect>"
        for (j, k), value in np.ndenumerate(rho)
        if abs(value) >= 0.01 * top
    ]
    return (
        f'<svg viewBox="0 0 {dim} {dim}" width="176" height="176" fill="#0072B2" role="img" '
        'aria-label="magnitudes of the density matrix" shape-rendering="crispEdges" style="border:1px solid">'
        f"{''.join(squares)}</svg>"
    )


def estimate_text(estimate: Any) -> str:
    """A few lines on a linear or physical estimate, ending with any warnings."""
    return _text(_estimate_title(estimate), _estimate_rows(estimate))


def estimate_html(estimate: Any) -> str:
    """`estimate_text` as a table, beside a picture of |ρ|."""
    dim = len(estimate.rho)
    names = basis_labels(getattr(estimate, "labels", None), dim)
    picture = _matrix_svg(estimate.rho, names) if dim <= _LARGEST_HTML_MATRIX else ""
    return _html(_estimate_title(estimate), _estimate_rows(estimate), picture)


def plan_text(plan: Plan) -> str:
    """A few lines on a plan. Nothing is factorised for them."""
    return _text(f"Plan, d = {plan.dim}", _plan_rows(plan))


def plan_html(plan: Plan) -> str:
    """`plan_text` as a table."""
    return _html(f"Plan, d = {plan.dim}", _plan_rows(plan))
