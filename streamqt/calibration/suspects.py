"""What `diagnose` finds, in words and as the lines that would mend a model."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from streamqt.calibration.results import RecordFit

if TYPE_CHECKING:
    from streamqt.models.model import Model

_WORDS = {
    "offset": "is off",
    "spread": "is spread over the ensemble",
    "varies": "varies within a shot",
    "drifts": "drifts from shot to shot",
}


class Suspect(NamedTuple):
    """One thing that a model lacks.

    kind: "offset", where `size` is the truth minus the model; "spread", where it is the rms over the
        ensemble; or "varies", the rms about the shot's mean. It and `stderr` are in the setting's unit.
    chi2_gain: the fall in χ² that it brings, beside all the other suspects.
    alike: each (setting, kind) that the records cannot tell from it.
    values, drift: what mends it, as `model.calibrated(values, drift=drift)`. lines: the same, for its file.
    """

    setting: str
    kind: str
    size: float
    stderr: float
    chi2_gain: float
    alike: tuple[tuple[str, str], ...]
    values: Mapping[str, float]
    drift: Mapping[str, float]
    lines: tuple[str, ...]

    def __str__(self) -> str:
        size = f"{self.size:+.4g}" if self.kind == "offset" else f"{self.size:.4g}"
        found = f"{self.setting} {_WORDS[self.kind]} by {size} +/- {self.stderr:.2g}"
        others = " or that ".join(f"{setting} {_WORDS[kind]}" for setting, kind in self.alike[:4])
        doubt = f". This cannot be told apart from the chance that {others}" if others else ""
        return (
            f"{found}{' rms' * (self.kind != 'offset')} (chi-squared falls by {self.chi2_gain:,.0f}){doubt}"
        )


def lines_for(model: Model, values: Mapping[str, float], drift: Mapping[str, float]) -> tuple[str, ...]:
    """Lines of TOML for an experiment, and of Python for any other model."""
    if "protocol" not in model.to_dict():
        detector = [
            f"# Give the detector {name[9:]}={x:.6g}"
            for name, x in values.items()
            if name.startswith("detector.")
        ]
        tables = [
            ", ".join(
                f"{name!r}: {x:.{4 if '.' in name else 9}g}"
                for name, x in table.items()
                if not name.startswith("detector.")
            )
            for table in (values, drift)
        ]
        return tuple(detector) or (
            f"model = model.calibrated({{{tables[0]}}}{f', drift={{{tables[1]}}}' * bool(drift)})",
        )
    sections: dict[str, list[str]] = {"": [], "[detector]": [], "[learnt]": []}
    for name, value in values.items():
        if name.startswith("detector."):
            sections["[detector]"].append(f"{name[9:]} = {value:.7g}")
        elif name.endswith(".variance"):
            sections["[learnt]"].append(f'"{name.replace(".variance", ".spread")}" = {value**0.5:.4g}')
        elif name in model.terms:
            sections["[learnt]"].append(f'"{name}" = {value:.4g}')
        else:
            sections[""].append(f"{name} = {value:.10g}")
    sections["[drift]"] = [f'"{name}" = {size:.3g}' for name, size in drift.items()]
    return tuple(line for head, lines in sections.items() if lines for line in (head, *lines) if line)


class Diagnosis(list[Suspect]):
    """The suspects, the likeliest first.

    records: how well each record is fitted with them all.
    drifts: the rms from shot to shot of each setting that drifts clearly more than the model expects.
    """

    def __init__(
        self,
        suspects: Iterable[Suspect],
        records: Iterable[RecordFit],
        drifts: Mapping[str, float],
        slow: bool,
    ) -> None:
        super().__init__(suspects)
        self.records, self.drifts, self._slow = tuple(records), dict(drifts), slow

    @property
    def explained(self) -> bool:
        """Whether the model, with the suspects, leaves only noise."""
        return not any(record.imperfect for record in self.records)

    def to_dict(self) -> dict[str, Any]:
        suspects, records = [each._asdict() for each in self], [each.to_dict() for each in self.records]
        return {"suspects": suspects, "drifts": self.drifts, "explained": self.explained, "records": records}

    def __str__(self) -> str:
        lines = []
        for rank, suspect in enumerate(self, 1):
            lines += [f"{rank}. {suspect}.", *(f"       {line}" for line in suspect.lines)]
        for name, size in self.drifts.items():
            lines.append(f"{name} drifts by {size:.3g} rms from shot to shot, more than the model expects.")
        chi2 = np.mean([record.reduced_chi2 for record in self.records])
        lines.append(
            f"{'With these,' if self else 'No suspect:'} chi-squared per degree of freedom is {chi2:.3f}."
        )
        if not self.explained:
            count = sum(record.imperfect for record in self.records)
            lines.append(
                f"{count} of {len(self.records)} records still misfit, so the model lacks something that "
                "none of its settings can stand for, such as another line, coloured noise or a baseline."
                + " A suspect may only resemble that."
                * bool(self)
            )
            if not self._slow:
                lines.append("Variation within a shot was not tested: that needs Model.from_master_equation.")
        return "\n".join(lines)
