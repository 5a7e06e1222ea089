"""The short way to a running look, for a shot that goes as an earlier one went.

While a plan's samples come in order with a given σ, most of what `appraise` finds depends on their number
alone: the rank, the errors, the margins of the bounds. That is kept as a precedent, and a later shot works
out only what depends on its values. Nothing is decided here. Whatever is out of the ordinary, such as a high
χ² or a new verdict, takes the long way, and so does every final look.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

from streamqt.estimation.bounds import Limits
from streamqt.estimation.estimates import Sketch
from streamqt.estimation.goodness.quality import suspect
from streamqt.stream.engine.reports import Figures, Overlap
from streamqt.stream.engine.verdict import Answer, find

if TYPE_CHECKING:
    from streamqt.estimation.estimates import LinearEstimate
    from streamqt.stream.engine.aim import Aim
    from streamqt.stream.engine.shots import Shot

_KEPT = 4096
# Past the constructor of a NamedTuple, which is written in Python.
_make = tuple.__new__


class Precedent(NamedTuple):
    """An ordinary look, with its limits on the fidelity for one look and for all looks at once."""

    figures: Figures
    limits: Limits | None
    sequential: Limits | None


def sketch_of(shot: Shot, aim: Aim) -> Sketch | None:
    """None unless the shot is ordinary so far, and stands alone."""
    ordinary = aim.routine and shot.position == shot.received and not shot.test.misfit
    return shot.estimator.sketch() if ordinary and shot.estimator is not None else None


def remember(aim: Aim, sketch: Sketch, linear: LinearEstimate, figures: Figures) -> None:
    """Keep what the long way has found, given the `sketch` of the same samples."""
    if aim.ready and not figures.misfit and linear.error_model == sketch[0]:
        if len(aim.precedents) >= _KEPT:
            aim.precedents.clear()
        limits = sequential = None
        if witnesses := aim.witnesses:
            limits = witnesses.limits(linear, aim.settings.confidence, False)
            sequential = (
                witnesses.limits(linear, aim.settings.confidence, True) if aim.settings.asks else None
            )
        aim.precedents[sketch[0]] = Precedent(figures._replace(rho=None), limits, sequential)  # type: ignore[arg-type]


def repeat(shot: Shot, aim: Aim, sketch: Sketch) -> tuple[Figures, Overlap | None, Answer | None] | None:
    """What `appraise` would find, if a precedent says so."""
    model, coordinates, rho, chi2 = sketch
    if (precedent := aim.precedents.get(model)) is None:
        return None
    known, limits, sequential = precedent
    if suspect(chi2, known.dof):
        return None
    settings, answer = aim.settings, None
    overlap = None if limits is None else aim.overlap_at(limits, coordinates)
    if settings.asks:
        bounds = None if sequential is None else sequential.at(coordinates)[1:]
        answer = find(settings, bounds, overlap, known.expected_error)
        if answer.claims_more_than(shot.verdict.standing):
            return None
    figures = (
        shot.source,
        shot.number,
        False,
        known.mode,
        known.shots,
        shot.epoch.number,
        known.samples,
        known.position,
        0,
        0,
        rho,
        known.rank,
        chi2,
        known.dof,
        None,
        known.information,
        known.expected_error,
        False,
        shot.test.assessment.fit_p,
        known.warnings,
    )
    return _make(Figures, figures), overlap, answer
