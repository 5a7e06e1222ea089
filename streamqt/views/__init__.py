"""Plots, the terminal monitor and the browser dashboard."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from streamqt.views.plots.curves import convergence
    from streamqt.views.plots.record_plots import plot_convergence, plot_record, plot_residuals
    from streamqt.views.plots.report import report_figure, save_report
    from streamqt.views.plots.scan import plot_scan
    from streamqt.views.plots.state_plots import plot_density_bars, plot_density_matrix, plot_wigner
    from streamqt.views.plots.wigner import spin_wigner

__all__ = [
    "convergence",
    "plot_convergence",
    "plot_density_bars",
    "plot_density_matrix",
    "plot_record",
    "plot_residuals",
    "plot_scan",
    "plot_wigner",
    "report_figure",
    "save_report",
    "spin_wigner",
]

# Names resolve on first use: printing an estimate must load neither Matplotlib nor the solvers.
_MODULES = {
    "convergence": "curves",
    "plot_convergence": "record_plots",
    "plot_density_bars": "state_plots",
    "plot_density_matrix": "state_plots",
    "plot_record": "record_plots",
    "plot_residuals": "record_plots",
    "plot_scan": "scan",
    "plot_wigner": "state_plots",
    "report_figure": "report",
    "save_report": "report",
    "spin_wigner": "wigner",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'streamqt.views' has no attribute {name!r}")
    return getattr(import_module(f"streamqt.views.plots.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
