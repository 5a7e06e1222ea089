"""All that a calibration may fit: the settings that are free, and what the records may demand besides."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from streamqt.calibration.fit import Unknown
from streamqt.calibration.likelihood import GAIN, OFFSET, KnownState, Observed, Values
from streamqt.calibration.search import natural_widths
from streamqt.models.evaluator import Evaluator
from streamqt.states import random_pure_state

# This begins the name of every share of atoms that are not in the stated state. Alone, it is the share that
# is spread evenly over the other states, which records can hardly tell from a lower gain.
IMPURITY = "preparation_error"
# A natural width is what a setting needs alone to change the signal. Together they may go this much further.
_TOGETHER = 30
# To start from: the share of atoms in a wrong level, and the error of a gain.
_IMPURE, _GAIN_ERROR = 0.01, 0.02
# A smaller share may be standing in for another small fault of the model, and would only spoil the gain.
_LEAST_IMPURE = 0.002
# With more different states than this, they are taken to share their impurities.
_MOST_STATES = 4


class Candidates(NamedTuple):
    """unknowns: each with a plausible `prior` and `scatter`, from which learning starts.

    free: those that are fitted whatever the records say. families: a key that related terms share.
    """

    unknowns: dict[str, Unknown]
    free: list[str]
    families: dict[str, Hashable]

    @property
    def least(self) -> dict[str, float]:
        """The least values that are worth learning."""
        return {name: _LEAST_IMPURE for name in self.unknowns if name.startswith(IMPURITY)}

    @property
    def always(self) -> dict[str, Unknown]:
        """The free ones, as they are fitted if nothing drifts."""
        return {name: self.unknowns[name]._replace(scatter=0.0) for name in self.free}


def _impurities(records: Sequence[KnownState], size: float) -> dict[str, Unknown]:
    """Give each record the ways in which its state may be impure: some atoms in any one level, or in all."""
    evaluator = records[0].evaluator
    dim, states = evaluator.dim, list(dict.fromkeys(record.rho.tobytes() for record in records))
    labels = getattr(evaluator.model, "labels", None) or range(dim)
    found = {IMPURITY: Unknown(0.0, size, 0.0, 1.0, size)} if size else {}
    for record in records:
        rho, number = record.rho, states.index(record.rho.tobytes()) + 1
        which = f" of state {number}" if 1 < len(states) <= _MOST_STATES else ""
        even = (np.eye(dim) / dim - rho) * dim / (dim - 1)
        changes = {
            f"{IMPURITY}{which} in {each}": np.diag(row) - rho
            for each, row in zip(labels, np.eye(dim), strict=True)
        }
        # Pumping leaves atoms in other levels. What else a state was made from is not known.
        changes = changes if np.allclose(rho, np.diag(rho.diagonal())) else {}
        changes |= {f"{IMPURITY}{which}": even, IMPURITY: even} if size else {}
        record.impurities = {name: change for name, change in changes.items() if np.abs(change).max() > 0.01}
        found |= {
            n: Unknown(0.0, _IMPURE, 0.0, min(5 * max(size, _IMPURE), 1.0), size or _IMPURE)
            for n in record.impurities
            if n not in found
        }
    return found


def candidates_for(
    evaluator: Evaluator, records: Sequence[Observed], names: Sequence[str], others: bool, impure: float
) -> Candidates:
    """names: the free parameters. others: whether the model's other settings are candidates too.

    impure: the rms share of atoms that are not in the stated states.
    """
    model, own, layout = evaluator.model, evaluator.own, evaluator.layout({})
    known = [record for record in records if isinstance(record, KnownState)]
    states = np.array([record.rho for record in known[:4]] or [random_pure_state(evaluator.dim, 0)])
    size, drifts, terms = max(record.spread for record in records), model.drifts, model.terms
    widths: Values = natural_widths(
        evaluator, [n for n in names if n in own and not (n in terms and terms[n].width)], states, size
    )
    unknowns: dict[str, Unknown] = {}

    def add(name: str, start: float, width: float, prior: float, scatter: float) -> None:
        limits = terms[name][5:7] if name in terms else model.limits.get(name, (-math.inf, math.inf))
        steady = len(records) < 2 or name in evaluator.expensive or (name in terms and not terms[name].drift)
        unknowns.setdefault(name, Unknown(start, width, *limits, prior, 0.0 if steady else scatter))

    gain, offset = layout.detector.gain, layout.detector.offset
    for name in names:
        if name == GAIN:
            add(
                name,
                gain,
                abs(gain),
                _TOGETHER * abs(gain),
                _GAIN_ERROR * abs(gain) * (not layout.gain_spreads.any()),
            )
        elif name == OFFSET:
            add(name, offset, size, _TOGETHER * size, size / 100)
        elif name in terms and terms[name].width:
            add(name, own[name], terms[name].width, _TOGETHER * terms[name].width, terms[name].drift)
        else:
            prior = widths[name] * (1 if name in model.widths else _TOGETHER)
            add(name, own[name], widths[name], prior, drifts.get(name) or widths[name] / 100)
    # Only a model that knows its dynamics has a gain apart from its settings.
    dynamics = any(term.kind == "varies" for term in terms.values())
    if dynamics:
        add(
            GAIN,
            gain,
            abs(gain),
            _GAIN_ERROR * abs(gain),
            _GAIN_ERROR * abs(gain) * (not layout.gain_spreads.any()),
        )
    for name, width in model.widths.items() if others else ():
        # A spread that is given as its rms has no slope at zero. Its variance is among the terms.
        if (
            name not in terms
            and name not in evaluator.expensive
            and own[name] != model.limits.get(name, [None])[0]
        ):
            add(name, own[name], width, width / 10, 0.0)
    for name, term in terms.items():
        guess = widths.get(term.setting, 0.0) / 30
        if width := term.width or guess ** (1 + (term.kind == "spread")):
            add(name, own[name], width, width, drifts.get(name) or term.drift)
    if known and (dynamics or impure):
        unknowns |= _impurities(known, impure)
    families: dict[str, Hashable] = {n: term[:2] for n, term in terms.items() if term.kind == "varies"}
    return Candidates(unknowns, [*names, *[IMPURITY] * (IMPURITY in unknowns and impure > 0)], families)
