"""Matplotlib pictures of one state: heat map, bars and spin Wigner function."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from streamqt.drawing import BLUE, GREY
from streamqt.errors import InputError, require
from streamqt.estimation.goodness.quality import assess
from streamqt.formatting import directions_text
from streamqt.labels import Manifold, basis_labels, manifolds
from streamqt.views.plots.canvas import axes_or_new, stamp
from streamqt.views.plots.wigner import spin_wigner, state_matrix

_PARTS: dict[str, Any] = {"abs": np.abs, "real": np.real, "imag": np.imag}
_MOST_TICKS = 18
_LABEL_POINTS = 7
_PART_NAMES = {"abs": r"$|\rho_{jk}|$", "real": r"Re $\rho_{jk}$", "imag": r"Im $\rho_{jk}$"}


def _part(rho: NDArray[np.complex128], part: str) -> NDArray[np.float64]:
    if part not in _PARTS:
        raise InputError(f"part: expected 'abs', 'real' or 'imag', got {part!r}")
    return _PARTS[part](rho)


def _limit(limit: float | None, values: NDArray[Any]) -> float:
    if limit is None:
        return float(np.abs(values).max()) or 1.0
    if not 0 < limit < np.inf:
        raise InputError(f"limit: expected a number above zero, got {limit!r}")
    return limit


def _labels(state: Any, labels: Sequence[str] | None, dim: int) -> list[str]:
    estimate = getattr(state, "estimate", state)
    return basis_labels(getattr(estimate, "labels", None) if labels is None else labels, dim)


def _flag(ax: Any, state: Any) -> None:
    """A `Reconstruction` or a `Refit` has been assessed already, with more than its estimate knows."""
    if (titles := getattr(state, "kinds", None)) is None:
        assessment = getattr(state, "assessment", None) or (hasattr(state, "rank") and assess(state))
        titles = assessment.titles if assessment else []
    if titles:
        estimate = getattr(state, "estimate", None) or state
        measured = directions_text(estimate.rank, len(state.rho))
        stamp(ax, [measured if title == "incomplete" else title for title in titles])


def plot_density_matrix(
    state: Any,
    ax: Any = None,
    *,
    labels: Sequence[str] | None = None,
    part: str = "abs",
    limit: float | None = None,
    colorbar: bool = True,
) -> Any:
    """Draw |ρ_jk|, Re ρ_jk or Im ρ_jk as a heat map, row j down and column k across, and return the axes.

    state: an estimate, result, ket or matrix.
    ax: the axes to draw on; by default those of a new pyplot figure.
    labels: names of the basis states. An estimate brings its plan's.
    part: "abs", "real" or "imag".
    limit: the end of the colour scale; by default the largest |ρ_jk|, so that all parts share a scale.
    """
    rho = state_matrix(state)
    values, names, top = _part(rho, part), _labels(state, labels, len(rho)), _limit(limit, rho)
    ax = axes_or_new(ax, (5.4, 4.2))
    colours, bottom = ("Blues", 0.0) if part == "abs" else ("RdBu", -top)
    edges = np.arange(len(rho) + 1) - 0.5
    mesh = ax.pcolormesh(edges, edges, values, cmap=colours, vmin=bottom, vmax=top, edgecolors="face", lw=0.1)
    ax.set(xlim=(edges[0], edges[-1]), ylim=(edges[-1], edges[0]), aspect="equal")
    for manifold in manifolds(names)[1:]:
        ax.axhline(manifold.rows.start - 0.5, color=GREY, linewidth=0.6)
        ax.axvline(manifold.rows.start - 0.5, color=GREY, linewidth=0.6)
    ticks = range(0, len(rho), -(-len(rho) // _MOST_TICKS))
    style = {"fontsize": "x-small" if len(rho) > 8 else "medium", "parse_math": False}
    upright = len(ticks) * max(map(len, names)) > 24
    ax.set_xticks(ticks, [names[i] for i in ticks], rotation=90 if upright else 0, **style)
    ax.set_yticks(ticks, [names[i] for i in ticks], **style)
    ax.tick_params(length=2)
    if colorbar:
        ax.figure.colorbar(mesh, cax=ax.inset_axes((1.04, 0, 0.045, 1)), label=_PART_NAMES[part])
    _flag(ax, state)
    return ax


def _name_states(axis: Any, names: list[str], wanted: list[int], crowding: float) -> None:
    """Label as many of the wanted states as have room, which is known only once the figure is laid out.

    crowding: the axes' side, in font sizes, that one label takes up.
    """
    ticker = require("matplotlib.ticker", "plot")

    class Roomy(ticker.Locator):  # type: ignore[name-defined]
        def __call__(self) -> list[int]:
            points = 72 * min(axis.axes.bbox.size) / axis.figure.dpi
            gap, kept = len(names) * crowding * _LABEL_POINTS / points, wanted[:1]
            for tick in wanted[1:]:
                # The last row's label would meet the first column's, at the near corner.
                if tick - kept[-1] >= gap and (axis is axis.axes.yaxis or len(names) - tick >= gap / 2):
                    kept.append(tick)
            return kept

    axis.set_major_locator(Roomy())
    axis.set_major_formatter(
        lambda tick, _: names[int(tick)].replace("$", r"\$") if 0 <= tick < len(names) else ""
    )
    axis.set_tick_params(labelsize=_LABEL_POINTS)


def plot_density_bars(
    state: Any,
    ax: Any = None,
    *,
    labels: Sequence[str] | None = None,
    part: str = "abs",
    limit: float | None = None,
    colorbar: bool = True,
) -> Any:
    """Draw ρ as bars on three-dimensional axes, and return them.

    With `part="abs"` the height is |ρ_jk| and the colour its phase; "real" and "imag" give signed bars.
    The other arguments are those of `plot_density_matrix`.
    """
    rho = state_matrix(state)
    values, names, top = _part(rho, part), _labels(state, labels, len(rho)), _limit(limit, rho)
    ax = axes_or_new(ax, (6.2, 4.4), "3d")
    if ax.name != "3d":
        raise InputError('ax: bars need three-dimensional axes, as from add_subplot(projection="3d")')
    mpl = require("matplotlib", "plot")
    heights = values.ravel()
    # The phase wheel runs through light and dark as well as hue, and shows positive elements in blue.
    wheel = ["#F0A030", "#4A3A5A", BLUE, "#B5DDE8", "#F0A030"]
    phases = mpl.cm.ScalarMappable(
        mpl.colors.Normalize(-np.pi, np.pi), mpl.colors.LinearSegmentedColormap.from_list("phase", wheel)
    )
    angles = np.angle(rho).ravel() if part == "abs" else np.where(heights < 0, np.pi, 0.0)
    # The phase of a tiny element is noise: fade it into the floor.
    weight = np.clip(np.abs(heights) / (0.08 * top), 0, 1)[:, None]
    colours = weight * phases.to_rgba(angles) + (1 - weight) * np.array([0.92, 0.93, 0.94, 1.0])
    rows, columns = np.indices(rho.shape).reshape(2, -1)
    # Faces come as bottom, top and four sides. Matplotlib's own shading speckles bars of zero height.
    shade = 1 - weight * np.array([0, 0, 0.15, 0.15, 0.3, 0.3])
    faces = (colours[:, None, :3] * shade[..., None]).reshape(-1, 3).clip(0, 1)
    ax.bar3d(rows - 0.4, columns - 0.4, np.minimum(heights, 0), 0.8, 0.8, np.abs(heights), faces, shade=False)
    blocks = manifolds(names)
    ticks = list(range(len(rho)))
    if blocks and len(rho) > 8:
        ticks = sorted(
            {i for m in blocks for i in (m.rows.start, m.rows.start + int(m.spin))} | {len(rho) - 1}
        )
    # From this viewpoint the rows run down a third of the axes' height, and the columns across most of it.
    _name_states(ax.xaxis, names, ticks, 1.3 / 0.3)
    _name_states(ax.yaxis, names, ticks, (0.55 * max(map(len, names)) + 0.4) / 0.62)
    for axis in (ax.xaxis, ax.yaxis, ax.zaxis):
        axis.set_pane_color((1, 1, 1, 0))
    span = (-0.6, len(rho) - 0.4)
    ax.set(xlim=span, ylim=span, zlim=(-top if heights.min() < 0 else 0, top))
    # Layout engines leave no room for a z label beside the axis, so the name stands above it.
    ax.text(span[1], span[0], 1.2 * top, _PART_NAMES[part], ha="center", va="bottom")
    ax.tick_params(pad=-1)
    ax.tick_params(axis="z", labelsize="x-small", pad=1)
    ax.locator_params(axis="z", nbins=3)
    ax.grid(False)
    ax.view_init(elev=36, azim=24)
    ax.set_box_aspect((1, 1, 0.5), zoom=0.92)
    if colorbar and part == "abs":
        # The rows' labels jut out of the axes by a length that does not shrink with them.
        beside = ax.transAxes + mpl.transforms.ScaledTranslation(0.2, 0, ax.figure.dpi_scale_trans)
        bar = ax.figure.colorbar(phases, cax=ax.inset_axes((0.98, 0.25, 0.035, 0.45), transform=beside))
        bar.ax.set_title(r"arg $\rho_{jk}$", fontsize="medium", pad=9)
        bar.set_ticks([-np.pi, 0, np.pi], labels=["−π", "0", "π"])
    _flag(ax, state)
    return ax


def _hammer(theta: ArrayLike, phi: ArrayLike) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Hammer's equal-area map of the sphere, onto an ellipse with half-axes 2 and 1."""
    half = np.asarray(phi) / 2
    scale = np.sqrt(1 + np.sin(theta) * np.cos(half))
    return 2 * np.sin(theta) * np.sin(half) / scale, np.cos(theta) / scale


def _manifold(names: list[str], spin: float | None) -> Manifold | None:
    blocks = manifolds(names)
    if spin is None and len(blocks) <= 1:
        return blocks[0] if blocks else None
    chosen = [block for block in blocks if block.spin == spin]
    if len(chosen) == 1:
        return chosen[0]
    if not blocks and spin == (len(names) - 1) / 2:
        return None
    if not blocks:
        raise InputError(f"spin: to find F={spin} among {len(names)} levels, pass labels=plan.labels")
    held = ", ".join(str(block.spin) for block in blocks)
    raise InputError(f"spin: the state has the manifolds F = {held}; choose one that occurs once, got {spin}")


def plot_wigner(
    state: Any,
    ax: Any = None,
    *,
    labels: Sequence[str] | None = None,
    spin: float | None = None,
    limit: float | None = None,
    colorbar: bool = True,
) -> Any:
    """Draw the Wigner function of one spin manifold on an equal-area map of the sphere, and return the axes.

    With |F,m⟩ labels, `spin` picks the manifold; without, the whole state is one spin, m = F … −F.
    The function integrates to the manifold's population. Coherence between manifolds does not show.
    The other arguments are those of `plot_density_matrix`.
    """
    rho = state_matrix(state)
    manifold = _manifold(_labels(state, labels, len(rho)), spin)
    block = rho[manifold.rows, manifold.rows] if manifold else rho
    count = max(91, 6 * len(block) + 1)
    theta, phi = np.linspace(0, np.pi, count), np.linspace(-np.pi, np.pi, 2 * count - 1)
    values = spin_wigner(block, theta, phi)
    top = _limit(limit, values)
    ax = axes_or_new(ax, (5.6, 2.9))
    x, y = _hammer(theta[:, None], phi)
    mesh = ax.pcolormesh(x, y, values, cmap="RdBu", vmin=-top, vmax=top, shading="gouraud", rasterized=True)
    for meridian in np.linspace(-np.pi, np.pi, 5):
        ax.plot(*_hammer(theta, meridian), color=GREY, linewidth=0.8 if abs(meridian) > 3 else 0.3)
    for parallel in np.pi * np.array([0.25, 0.5, 0.75]):
        ax.plot(*_hammer(parallel, phi), color=GREY, linewidth=0.3)
    marks = {"+z": (0, 1.09), "−z": (0, -1.1), "+x": (0.13, -0.09), "+y": (1.22, -0.09), "−y": (-1.22, -0.09)}
    halo = [require("matplotlib.patheffects", "plot").withStroke(linewidth=2, foreground="white")]
    for name, place in marks.items():
        ax.text(*place, name, ha="center", va="center", fontsize="small", path_effects=halo)
    ax.set(xlim=(-2.03, 2.03), ylim=(-1.18, 1.18), aspect="equal")
    ax.set_axis_off()
    size = len(block) - 1
    ax.set_title(f"F = {f'{size}/2' if size % 2 else size // 2}, population {np.trace(block).real:.3f}")
    if colorbar:
        ax.figure.colorbar(mesh, cax=ax.inset_axes((1.03, 0.1, 0.028, 0.8)), label=r"$W$ (sr$^{-1}$)")
    _flag(ax, state)
    return ax
