"""Where a shot belongs: its channel, which gives it a plan, and its group, whose pool and verdict it shares.

Shots of different plans can measure one state, so the groups are not a channel's own but an epoch's.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from streamqt.errors import InputError
from streamqt.estimation.pool import Pool
from streamqt.plan import Plan
from streamqt.process import ProcessEstimator
from streamqt.stream.engine.question import Question
from streamqt.stream.engine.settings import Settings, Target
from streamqt.stream.engine.verdict import Verdict
from streamqt.stream.wire import limits
from streamqt.stream.wire.messages import brief
from streamqt.tags import Tag

# One plan, none for operators that come as messages, or several by name.
Plans = Plan | Mapping[str, Plan] | None
# The dimension of its plans, if it has any, and its value of the tag `group_by`.
GroupKey = tuple[int | None, Tag | None]
_KEPT_QUESTIONS = 256


def by_name(plans: Plans) -> Mapping[str, Plan | None]:
    """A lone plan has the empty name."""
    return plans if isinstance(plans, Mapping) else {"": plans}


class Drift(NamedTuple):
    """shapes: (N, 2k) volts, how the target's record changes as each setting drifts up and down, if known."""

    target: Target
    shapes: np.ndarray | None


@dataclass(eq=False)
class Channel:
    """A plan or a tracked model. It outlives resets.

    plan: for a tracked model, at its stated settings.
    latest, parameters: the plan and the settings of the last shot that could be fitted.
    drift: at those settings. Early verdicts wait for it, and ask for it through `drift_wanted`.
    """

    name: str
    plan: Plan | None
    latest: Plan | None = None
    parameters: dict[str, float] = field(default_factory=dict)
    drift: Drift | None = None
    drift_wanted: Target | None = None


@dataclass(eq=False)
class Group:
    """The shots of one state.

    pool: those that have finished, unless shots stand alone.
    verdict: of the accumulation, on the target whose id is `target_id`.
    """

    pool: Pool | None = None
    verdict: Verdict = field(default_factory=Verdict)
    target_id: str | None = None

    def verdict_on(self, target: Target | None) -> Verdict:
        if (target_id := target.id if target else None) != self.target_id:
            self.verdict, self.target_id = Verdict(), target_id
        return self.verdict


class Epoch:
    """Shots between two resets. They share their channels, a mode and a σ, and may be pooled.

    dim, weighted: the dimension of the pooled operators, and whether the samples have a σ, once known.
    process: with a gate, of the shots that said what was prepared.
    untested: whether it has been announced that these shots have no test of the model.
    """

    def __init__(self, number: int, channels: Mapping[str, Channel], settings: Settings) -> None:
        self.number, self.channels, self.settings = number, channels, settings
        self.groups: dict[GroupKey, Group] = {}
        self.dim: int | None = None
        self.weighted: bool | None = None
        self.untested = False
        self.process: ProcessEstimator | None = None
        if settings.gate is not None:
            self.process = ProcessEstimator(
                len(settings.gate), observables=self.plan.observables if self.plan else {}
            )
        self._questions: dict[tuple[str, Target | None], Question] = {}

    @property
    def plans(self) -> Plans:
        if "" in self.channels:
            return self.channels[""].plan
        return {name: channel.plan for name, channel in self.channels.items() if channel.plan is not None}

    @property
    def plan(self) -> Plan | None:
        """The first, which stands for all where only one can be shown."""
        return next(iter(self.channels.values())).plan

    def channel(self, name: str | None) -> Channel | None:
        """None if there are several, and nothing to choose by."""
        if name is None:
            return next(iter(self.channels.values())) if len(self.channels) == 1 else None
        if name not in self.channels:
            known = ", ".join(self.channels) or "none with a name; give them as NAME=PLAN"
            raise InputError(f"the service has no plan {brief(name)}: it has {known}")
        return self.channels[name]

    def group(self, key: GroupKey) -> Group:
        if key not in self.groups:
            most = limits.groups(key[0] or self.settings.dim or self.dim or 2)
            if key[1] is not None and sum(value is not None for _, value in self.groups) >= most:
                raise InputError(
                    f"{self.settings.group_by} = {brief(key[1])} would be one group more than the limit of "
                    f"{most:,}: reset the service, or group by a tag with fewer values"
                )
            keep = self.settings.forgetting if self.settings.mode == "forget" else 1.0
            self.groups[key] = Group(Pool(keep, fluctuating=self.settings.mode == "average"))
        return self.groups[key]

    def question(self, channel: Channel, own: Target | None = None) -> Question:
        question = self._questions.get((channel.name, own))
        if question is None or question.settings is not self.settings:
            if len(self._questions) >= _KEPT_QUESTIONS:
                del self._questions[next(iter(self._questions))]
            question = self._questions[channel.name, own] = Question(channel.plan, self.settings, own)
        return question
