"""The calibration's errors in the evidence of a shot that is not tracked, from the tables that its plan has.

An error changes the recorded operators A by some D. That moves b by AᵀD x for the state x, and the estimate
by J⁺AᵀD x. The matrix before x is the same for every shot, and for one that lacks a few samples nearly so.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from streamqt.basis import to_coordinates
from streamqt.estimation.budget import Shared, most_leftover
from streamqt.estimation.evidence import Evidence
from streamqt.estimation.gain import with_gain
from streamqt.estimation.gram import Gram
from streamqt.estimation.whitening import Whitener
from streamqt.plan import Plan
from streamqt.plan.sensitivity import Response
from streamqt.states import random_pure_state

_RCOND = 1e-10
# The residual that an error leaves is found for one random state. Another's may be this much larger.
_OTHER_STATES = 2.0


def _rows(part: Plan) -> tuple[Whitener, np.ndarray, Gram]:
    whitener = Whitener(part, part.active * 1.0)
    rows = whitener.apply(part.recorded(part.coordinates))
    return whitener, rows, Gram(rows.T @ rows, _RCOND)


def _maps(gram: Gram, pulls: np.ndarray) -> np.ndarray:
    """The maps of a `Response`, from the (k, d², d²) AᵀD."""
    maps = gram.factors.root.T @ gram.factors.root @ pulls
    maps[:, -1] = (pulls[:, -1] - gram.matrix[-1] @ maps) / (gram.size or 1.0)
    return maps.astype(np.float32)


def _pulls(gram: Gram, mapped: np.ndarray) -> np.ndarray:
    """The inverse: what (k, d², m) maps, or their products with states, pull on b at unit weight."""
    pulls = gram.matrix[:, :-1] @ mapped[:, :-1]
    pulls[:, -1] += gram.size * mapped[:, -1]
    return pulls


def responses(plan: Plan, changes: Iterable[np.ndarray], mixing: np.ndarray) -> list[Response]:
    """For each part, from the (N, d²) change of the recorded operators by each setting.

    mixing: (settings, errors), how many such changes each independent error makes.
    """
    parts, state = [_rows(part) for part in plan.parts], to_coordinates(random_pure_state(plan.dim, 0))
    pulls: list[list[np.ndarray]] = [[] for _ in parts]
    slopes: list[list[np.ndarray]] = [[] for _ in parts]
    for change in changes:
        for index, ((whitener, rows, _), place) in enumerate(zip(parts, plan.slices, strict=True)):
            moved = whitener.apply(change[place] if plan.parts[index].iq else change[place].real)
            pulls[index].append(rows.T @ moved)
            slopes[index].append(moved @ state)
    found = []
    for (_, rows, gram), own, columns in zip(parts, pulls, slopes, strict=True):
        mixed = mixing.T @ np.array(columns)
        imitated = mixed @ rows @ gram.factors.root.T
        leftover = _OTHER_STATES * most_leftover(mixed @ mixed.T - imitated @ imitated.T)
        found.append(Response(_maps(gram, np.tensordot(mixing.T, own, 1)), leftover / (gram.size or 1.0)))
    return found


def _whole(plan: Plan) -> tuple[tuple[str, ...], Response]:
    """The errors of all the parts, which share those that have one name."""
    if len(plan.parts) == 1 and plan.sensitivity:
        return plan.sensitivity.names, plan.sensitivity.response
    names = tuple(dict.fromkeys(n for part in plan.parts if part.sensitivity for n in part.sensitivity.names))
    total, pulls = np.zeros((plan.dim**2,) * 2), np.zeros((len(names), plan.dim**2, plan.dim**2))
    leftover = lacking = 0.0
    for part in plan.parts:
        total += (gram := _rows(part)[2]).matrix
        if own := part.sensitivity:
            pulls[[names.index(name) for name in own.names]] += _pulls(gram, own.response.maps)
            leftover += own.response.leftover * gram.size
            lacking = max(lacking, own.response.lacking)
    gram = Gram(total, _RCOND)
    return names, Response(_maps(gram, pulls), leftover / (gram.size or 1.0), lacking)


def tables_of(plan: Plan) -> tuple[tuple[str, ...], Response]:
    return plan.derived("sensitivity", lambda: _whole(plan))


def with_calibration(evidence: Evidence, plan: Plan) -> Evidence:
    """The evidence of one shot of a plan that is `calibrated`, with the errors of that calibration."""
    names, response = tables_of(plan)
    raw = evidence.raw
    # An error moves the record of the gain times the state.
    state = evidence.linear().coordinates * (evidence.varying.value if evidence.varying else 1.0)
    mapped = (response.maps.reshape(-1, len(state)) @ state.astype(np.float32)).reshape(len(names), -1)
    pulls = raw.weight * _pulls(raw.gram, mapped.T[None].astype(float))[0].T
    raw = raw._replace(shared=Shared(names, pulls, response.leftover * raw.weight * raw.gram.size))
    raw = raw.with_floor(response.lacking)
    return (
        with_gain(raw, evidence.varying.precision)._replace(record=evidence.record)
        if evidence.varying
        else raw
    )
