"""Estimates as text and as HTML. The text is ASCII, so any console or log file can hold it."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from streamqt.formatting import Rows, directions_text, matrix_svg, p_text, rows_html, rows_text, with_error
from streamqt.labels import basis_labels

_SHOWN_POPULATIONS = 4
_LARGEST_HTML_MATRIX = 32


def fit_text(linear: Any) -> str:
    """How well a linear estimate fits its data, or why that is not known."""
    if linear.sigma is not None:
        return f"noise estimated from the residuals, sigma = {linear.sigma:.3g}"
    if not (math.isfinite(linear.chi2) and linear.dof > 0):
        return "too few samples to test"
    tested = f", {p_text(linear.p_value)}" if math.isfinite(linear.p_value) else ""
    return f"chi2/dof = {linear.chi2:.1f}/{linear.dof:.0f} = {linear.chi2 / linear.dof:.3f}{tested}"


def estimate_rows(estimate: Any) -> Rows:
    """The figures of a linear or physical estimate, without its warnings."""
    linear = getattr(estimate, "linear", estimate)
    rho, dim = estimate.rho, len(estimate.rho)
    names = [name.replace("⟩", ">") for name in basis_labels(getattr(estimate, "labels", None), dim)]
    rows = [
        ("data", f"{estimate.samples:,} samples, {directions_text(estimate.rank, dim)}"),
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
    return rows


def _shown(estimate: Any) -> tuple[str, Rows]:
    method = f", {estimate.method}" if hasattr(estimate, "method") else ""
    rows = estimate_rows(estimate) + [("WARNING", text) for text in estimate.warnings]
    return f"{type(estimate).__name__}, d = {len(estimate.rho)}{method}", rows


def estimate_text(estimate: Any) -> str:
    """A few lines on a linear or physical estimate, ending with any warnings."""
    return rows_text(*_shown(estimate))


def estimate_html(estimate: Any) -> str:
    """`estimate_text` as a table, beside a picture of |ρ|."""
    dim = len(estimate.rho)
    names = basis_labels(getattr(estimate, "labels", None), dim)
    picture = matrix_svg(estimate.rho, names) if dim <= _LARGEST_HTML_MATRIX else ""
    return rows_html(*_shown(estimate), picture)
