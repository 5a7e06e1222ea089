"""Figures with error bars side by side, as both live views draw them: a scan, or the terms of a gate's error.

Nothing is averaged here. Errors that shots share would not average away, so a point is either one shot or one
of the service's own pools.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from streamqt.labels import printable
from streamqt.views.live.history import Fields, Plotted, number, untrusted

SCAN_SHOTS = 500
_MOST_TAGS = 256
_KEPT = (
    *("shot", "number", "epoch", "shots", "mode", "tags", "plan", "group", "misfit", "warnings"),
    *("fidelity_linear", "fidelity_stderr", "purity_linear", "purity_stderr", "observables"),
    *("target_id", "own_target"),
)


class Bar(NamedTuple):
    """A value and its standard error. `x` is a number, or a place among labels that are not all numbers."""

    x: float
    label: str
    value: float
    stderr: float
    flagged: bool = False
    about: str = ""

    @classmethod
    def of(cls, point: Plotted) -> Bar:
        return cls(point.x, f"{point.x:,.0f}", point.linear, point.stderr, point.flagged)

    @property
    def measured(self) -> bool:
        return math.isfinite(self.value + self.stderr)


class View(NamedTuple):
    """A scan to draw. Without bars, `note` says why the tag or the figure that was asked for has none."""

    tag: str = ""
    quantity: str = ""
    bars: Sequence[Bar] = ()
    numeric: bool = True
    note: str = ""

    @property
    def title(self) -> str:
        return f"{printable(self.quantity, 64)} against {printable(self.tag, 64)}"


def tag_text(value: object) -> str:
    return f"{value:.10g}" if isinstance(value, float) else printable(value, 40)


def span_of(bars: Sequence[Bar]) -> tuple[float, float]:
    """The ends of a scale. Untrusted bars have no say in it, or one would flatten all the rest."""
    measured = [bar for bar in bars if bar.measured]
    scaled = [bar for bar in measured if not bar.flagged] or measured
    ends = [bar.value + side * bar.stderr for bar in scaled for side in (-1, 1)] or [0.0, 1.0]
    least = 1e-9 * max(map(abs, ends)) or 1e-9
    return min(ends) - least, max(ends) + least


def error_terms(process: Fields, most: int) -> list[Bar]:
    """The terms of a gate's coherent error that stand out most from their errors, in their own order."""
    terms = (process.get("error_terms") or {}).items()
    bars = [
        Bar(0, printable(name, 24), number(term, "value"), number(term, "stderr")) for name, term in terms
    ]
    bars = [bar._replace(flagged=untrusted(process)) for bar in bars if bar.measured]
    clearest = sorted(bars, key=lambda bar: -abs(bar.value) / (bar.stderr or 1e-300))[:most]
    return [bar._replace(x=place) for place, bar in enumerate(bar for bar in bars if bar in clearest)]


class Scan:
    """The final estimates of one epoch that have tags: the last shots, or the latest of each pool."""

    def __init__(self) -> None:
        self._begin(-math.inf)

    def _begin(self, epoch: float) -> None:
        self._epoch = epoch
        self._finals: dict[Any, Fields] = {}
        self._last_tags: dict[str, Any] = {}
        self._varying: dict[str, None] = {}

    def add(self, final: Fields, dim: int | None) -> None:
        if (epoch := number(final, "epoch")) > self._epoch:
            self._begin(epoch)
        pooled = final.get("mode", "single") != "single"
        if epoch < self._epoch or (final.get("group") is None and (pooled or not final.get("tags"))):
            return
        key = (dim, final["group"]) if pooled else final.get("number")
        if not number(final, "number") < number(self._finals.get(key), "number"):
            self._finals[key] = {name: final[name] for name in _KEPT if name in final}
        if pooled:
            # The service limits the number of its pools.
            return
        if len(self._finals) > SCAN_SHOTS:
            del self._finals[next(iter(self._finals))]
        tags = final.get("tags") or {}
        self._varying |= {name: None for name in tags if self._last_tags.get(name, tags[name]) != tags[name]}
        # Only the last shot's are remembered, so that ever new names cannot fill the memory.
        self._last_tags = dict(tags)
        self._varying = dict.fromkeys(list(self._varying)[:_MOST_TAGS])

    def tags(self, status: Fields) -> list[str]:
        """What a scan can be drawn against: the tag that groups the shots, and any that has changed."""
        return list(dict.fromkeys(filter(None, [status.get("group_by"), *self._varying])))

    def chosen_tag(self, status: Fields, wanted: str | None) -> str:
        return wanted or next(iter(self.tags(status)), "")

    def quantities(self) -> list[str]:
        """What can be drawn. A fidelity needs a pure target."""
        finals = list(self._finals.values())
        watched = (finals[-1].get("observables") or {}) if finals else {}
        fidelity = ["fidelity"] * any("fidelity_linear" in final for final in finals)
        return list(dict.fromkeys([*fidelity, *watched, "purity"]))

    def view(self, status: Fields, tag: str | None = None, quantity: str | None = None) -> View:
        if not (tag := self.chosen_tag(status, tag)):
            return View()
        known, grouped = self.quantities(), tag == status.get("group_by")
        view, pooled = View(tag, quantity or known[0]), status.get("mode") != "single"
        if pooled and not grouped:
            return view._replace(note=f"To scan pooled shots, serve with --group-by {printable(tag, 64)}")
        tagged = [
            (value, final)
            for final in sorted(self._finals.values(), key=lambda final: number(final, "number"))
            if (value := final.get("group") if grouped else (final.get("tags") or {}).get(tag)) is not None
        ]
        if not tagged or self._epoch < number(status, "epoch"):
            return view._replace(note=f"No finished shot has the tag {printable(tag, 64)} yet")
        if view.quantity not in known:
            return view._replace(
                note=f"There is no {printable(quantity, 64)} to scan: only {printable(', '.join(known))}"
            )
        numeric = all(type(value) in (int, float) for value, _ in tagged)
        places = {text: at for at, text in enumerate(dict.fromkeys(str(value) for value, _ in tagged))}
        bars = [
            Bar(
                value if numeric else places[str(value)],
                tag_text(value),
                *_figure(final, view.quantity, status),
                untrusted(final),
                f"{number(final, 'shots'):,.0f} shots"
                if pooled
                else f"shot {final.get('shot')} {final.get('plan', '')}".strip(),
            )
            for value, final in tagged
        ]
        note = f"{'pools' if pooled else 'single shots'} ± 1 s.e."
        return view._replace(bars=sorted(bars, key=lambda bar: bar.x), numeric=numeric, note=note)


def _figure(final: Fields, quantity: str, status: Fields) -> tuple[float, float]:
    """Fidelities to a target that the service no longer has would not belong on the same curve."""
    if watched := (final.get("observables") or {}).get(quantity):
        return number(watched, "value"), number(watched, "stderr")
    if quantity == "fidelity" and not (
        final.get("own_target") or final.get("target_id") == status.get("target_id")
    ):
        return math.nan, math.nan
    return number(final, f"{quantity}_linear"), number(final, f"{quantity}_stderr")
