"""One page on one gate: the figure that `streamqt process --plot` saves."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from streamqt.drawing import BLUE, GREY, TITLE_STYLE, headed_page, save_figure, warning_lines
from streamqt.formatting import with_error
from streamqt.labels import basis_labels, printable

if TYPE_CHECKING:
    from streamqt.process.error import GateError
    from streamqt.process.report import GateReport

_MOST_TERMS = 16


def _matrix(ax: Any, values: np.ndarray, names: list[str], colours: str, label: str, **titles: str) -> None:
    top = max(float(np.abs(values).max()), 1e-9)
    image = ax.imshow(values, cmap=colours, vmin=-top * (colours == "RdBu"), vmax=top)
    style = {"fontsize": "x-small" if len(names) > 8 else "medium", "parse_math": False}
    ax.set_xticks(range(len(names)), names, rotation=90 * (len(names) > 4), **style)
    ax.set_yticks(range(len(names)), names, **style)
    ax.set(**titles)
    ax.figure.colorbar(image, cax=ax.inset_axes((1.04, 0, 0.045, 1)), label=label)


def _terms(ax: Any, error: GateError) -> None:
    """The terms that stand out most, in their own order."""
    known = {name: term for name, term in error.terms.items() if np.isfinite(term.stderr)}
    chosen = sorted(known, key=lambda name: -abs(known[name].value) / (known[name].stderr or 1))[:_MOST_TERMS]
    names = [name for name in known if name in chosen]
    ax.set(title=f"H in named observables{f', {len(names)} of {len(known)}' * (len(names) < len(known))}")
    if not names:
        ax.set_axis_off()
        ax.text(0.5, 0.5, "not measured" if error.terms else "the plan names none", ha="center", color=GREY)
        return
    values, errors = np.transpose([known[name][:2] for name in names])
    ax.axvline(0, color=GREY, linewidth=0.8)
    ax.errorbar(values, range(len(names)), xerr=errors, fmt="o", color=BLUE, markersize=4, capsize=3)
    ax.set_yticks(range(len(names)), [printable(name, 20) for name in names], parse_math=False)
    ax.set(ylim=(len(names) - 0.5, -0.5), xlabel="rad, with one standard error")
    ax.locator_params(axis="x", nbins=5)


def save_gate_report(report: GateReport, labels: Sequence[str] | None, path: Path) -> None:
    """Save the figures, the coherent error and the incoherent rest as PNG, PDF or SVG."""
    error, names = report.error, basis_labels(labels, report.linear.dim)
    rest = with_error(*error.incoherent[:2])
    summary = [*report.rows(), ("infidelity", f"coherent {error.coherent:.2g}, incoherent {rest}")]
    lines = [(report.title, TITLE_STYLE)]
    lines += [(f"{name.capitalize()}: {text.replace('+/-', '±')}", {}) for name, text in summary]
    lines += warning_lines(printable(warning, 600) for warning in report.warnings)
    figure, (panels,) = headed_page(lines, 0.2, [4.0])
    axes = panels.subplots(1, 3 if report.kind == "physical" else 2)
    _terms(axes[0], error)
    _matrix(axes[1], np.abs(error.hamiltonian), names, "Blues", "|H|, rad", title="Coherent error")
    if report.kind == "physical":
        moved = report.fitted.picture(report.gate)[1]
        titles = {"title": "Incoherent error", "xlabel": "meant to end in", "ylabel": "ends in"}
        _matrix(axes[2], 100 * moved, names, "RdBu", "population gained, %", **titles)
    save_figure(figure, path)
