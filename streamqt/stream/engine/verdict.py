"""The verdict on a threshold or a precision: the one state machine that gives, withdraws and announces it.

A question is asked of each shot, or of a whole accumulation. Three kinds of input move its answer:

    a running evaluation  of a shot under way. These depend on load, so they decide nothing that lasts.
    a final evaluation    of a shot that has ended. It replaces whatever the running ones had found, so a
                          final estimate's verdict depends on the samples alone.
    a solve               of a finished shot, some time later. Only it can see that no physical state fits,
                          as with too high a gain. It is in the journal, so a restart knows of it too.

Evaluations move `standing`, which estimates carry. Solves move `unphysical`, which overrules it in events.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from streamqt.stream.engine.reports import Report, event
from streamqt.stream.engine.settings import Settings
from streamqt.stream.wire.messages import Fields

UNDECIDED, PASS, FAIL, MISFIT, PRECISE = "undecided", "pass", "fail", "misfit", "precise"

# {what stands: {what a running evaluation finds: what stands then}}. The bounds hold at all times at once, so
# a pass or a fail outlasts an evaluation that cannot tell. A shot that misfits goes on being found to, so a
# misfit that is not found again was an earlier shot's.
_EARLY = {
    UNDECIDED: {UNDECIDED: UNDECIDED, PASS: PASS, FAIL: FAIL, MISFIT: MISFIT},
    PASS: {UNDECIDED: PASS, PASS: PASS, FAIL: FAIL, MISFIT: MISFIT},
    FAIL: {UNDECIDED: FAIL, PASS: PASS, FAIL: FAIL, MISFIT: MISFIT},
    MISFIT: {UNDECIDED: UNDECIDED, PASS: PASS, FAIL: FAIL, MISFIT: MISFIT},
}
_REPEATED = ("source", "shot", "samples", "position", "expected_error", "tags", "plan", "group", "target_id")
_WORDS = {
    PASS: "the fidelity is above {threshold} with {percent:g} % confidence",
    FAIL: "the fidelity is below {threshold} with {percent:g} % confidence",
    PRECISE: "the precision {precision} is reached",
    MISFIT: "no verdict holds, because the model does not fit",
}


class Answer(NamedTuple):
    """On the threshold and on the precision, with the bounds on the fidelity that the first rests on."""

    verdict: str = UNDECIDED
    precise: bool = False
    bounds: tuple[float, float] | None = None

    def claims_more_than(self, standing: Answer) -> bool:
        """Whether acquisition might stop on this, so that the model must first have passed a test."""
        return self.verdict not in (standing.verdict, UNDECIDED, MISFIT) or self.precise > standing.precise

    def held_back(self) -> Answer:
        return Answer(bounds=self.bounds)

    def withdrawn(self) -> Answer:
        return Answer(MISFIT, False, self.bounds)


def find(settings: Settings, bounds: tuple[float, float] | None, error: float, drift: float = 0.0) -> Answer:
    """What one evaluation finds, if the model fits.

    error: what the precision is asked of.
    drift: how far settings that are not fitted yet may have moved the estimate.
    """
    verdict = UNDECIDED
    if bounds is not None:
        bounds = bounds[0] - drift, bounds[1] + drift
        if settings.threshold is not None:
            low, high = bounds
            verdict = PASS if low > settings.threshold else FAIL if high < settings.threshold else UNDECIDED
    return Answer(verdict, bool(error + drift <= (settings.precision or -math.inf)), bounds)


def announcement(word: str, about: Fields, settings: Settings, answer: Answer, fit_p: float) -> Report:
    """The event for a word of a verdict. `about` is the linear estimate that it rests on."""
    text = _WORDS[word].format(
        threshold=settings.threshold, precision=settings.precision, percent=100 * settings.confidence
    )
    fields = {name: about[name] for name in _REPEATED if name in about}
    fields |= {name: getattr(settings, name) for name in ("confidence", "threshold", "precision")}
    if "fidelity_linear" in about:
        fields.update(
            fidelity=about["fidelity"], fidelity_stderr=about["fidelity_stderr"], bounds=answer.bounds
        )
    text = f"shot {about['shot']}, {about['samples']:,.0f} samples: {text}"
    return event("verdict", text, verdict=word, fit_p=fit_p, **fields)


@dataclass
class Verdict:
    """The state of one question. `evaluated` and `solved` return the words that are to be announced."""

    standing: Answer = field(default_factory=Answer)
    unphysical: bool = False
    announced: Answer = field(default_factory=Answer)

    def evaluated(self, found: Answer, *, final: bool) -> list[str]:
        if not final:
            precise = found.precise or (self.standing.precise and found.verdict != MISFIT)
            found = Answer(_EARLY[self.standing.verdict][found.verdict], precise, found.bounds)
        self.standing = found
        return list(self._news())

    def solved(self, found: Answer, *, unphysical: bool) -> list[str]:
        """`found` is from the final evaluation of the same samples."""
        if found.verdict == MISFIT:
            return []
        self.unphysical = unphysical
        # If later samples have moved the answer on, the next evaluation announces it, with its figures.
        return list(self._news()) if unphysical or found[:2] == self.standing[:2] else []

    def _news(self) -> Iterator[str]:
        now, before = self.standing.withdrawn() if self.unphysical else self.standing, self.announced
        if now.verdict not in (before.verdict, UNDECIDED):
            yield now.verdict
        if now.precise > before.precise:
            yield PRECISE
        # Each word is said once, until a misfit has withdrawn it.
        said = _EARLY[before.verdict][now.verdict]
        self.announced = Answer(said, now.precise or (before.precise and said != MISFIT))

    def to_list(self) -> list[str | bool]:
        return [*self.standing[:2], self.unphysical, *self.announced[:2]]

    @classmethod
    def from_list(cls, saved: list[str | bool]) -> Verdict:
        standing, precise, unphysical, announced, announced_precise = saved
        return cls(
            Answer(str(standing), bool(precise)),
            bool(unphysical),
            Answer(str(announced), bool(announced_precise)),
        )
