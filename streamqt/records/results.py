"""All that one call of `reconstruct` found, with what a reader needs in order to repeat it."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

from streamqt.formatting import with_error
from streamqt.labels import printable
from streamqt.records.methods import methods_text
from streamqt.records.result import Figures, Group, Reconstruction

_LEADING = ("shots", "fidelity_linear", "fidelity_stderr")
_NO_COLUMN = ("rho", "rho_linear", "rho_stderr", "notes", "plot")


def flat(figures: Figures) -> dict[str, Any]:
    """One row of a table. What says which row it is comes first, and then the figure to quote."""
    table = {name: value for name, value in figures.to_dict().items() if name not in _NO_COLUMN}
    row: dict[str, Any] = {name: table.pop(name) for name in ("path", "channel", "segment") if name in table}
    row |= {f"tag_{name}": value for name, value in table.pop("tags").items()}
    row |= {name: table.pop(name) for name in ("target_name", *_LEADING) if name in table}
    row |= {f"fidelity_{part}": size for part, size in table.pop("fidelity_budget", {}).items()}
    for name, parts in table.pop("observables", {}).items():
        row |= {f"watch_{name}_{part}": value for part, value in parts.items()}
    if "fidelity" in table:
        row["fidelity"] = table.pop("fidelity")
        row["fidelity_bound_low"], row["fidelity_bound_high"] = table.pop("fidelity_bounds")
    for name, parts in table.pop("parameters", {}).items():
        table |= {f"parameter_{name}_{part}": parts[part] for part in ("value", "stderr")}
    if "pinned" in table:
        table["pinned"] = " ".join(table["pinned"])
    return row | table | {"warnings": " | ".join(figures.warnings)}


class Results(list[Reconstruction]):
    """A list of the shots' results, in order.

    groups: with `group_by`, a Group for each point of the scan.
    provenance: the version, options, plan's fingerprint, detector, and model's settings and calibration.
    methods: a paragraph on how they were found, to start a paper's from.
    """

    def __init__(self, describe: Callable[[], dict[str, Any]]) -> None:
        self.groups: list[Group] = []
        self._describe = describe

    def __reduce__(self) -> tuple[Any, ...]:
        return Results, (dict,), {"groups": self.groups, "provenance": self.provenance}, iter(self)

    @cached_property
    def provenance(self) -> dict[str, Any]:
        return self._describe()

    @property
    def methods(self) -> str:
        return methods_text(self.provenance, self, self.groups)

    def table(self) -> list[dict[str, Any]]:
        """The rows of the CSV file: one for each group, or else each shot. `pandas.DataFrame` takes them."""
        listed: Sequence[Figures] = self.groups or self
        return [flat(each) for each in listed]

    def __repr__(self) -> str:
        return "\n".join(map(group_line, self.groups)) or super().__repr__()


def group_line(group: Group) -> str:
    figures = [f"{name} {text}" for name, text in group.quoted()]
    if (budget := group.fidelity_budget) and math.isfinite(budget["noise"]):
        figures[0] += " ({})".format(", ".join(f"{part} {size:.2g}" for part, size in budget.items()))
    elif group.fidelity is not None:
        figures.append(f"physical fidelity {group.fidelity:.4f} (biased)")
    figures = figures or [f"purity {with_error(group.purity_linear, group.purity_stderr, '±')}"]
    flags = "".join(f"  {kind.upper()}" for kind in sorted(group.kinds))
    shots = f"{group.shots} shot{'s' * (group.shots != 1)}"
    return f"{printable(group.label() or 'all')}, {shots}: {', '.join(figures)}{flags}"
