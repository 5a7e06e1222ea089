"""The shots between two resets, and the pool that they build."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from streamqt.estimation.evidence import Evidence
from streamqt.estimation.goodness.quality import carried
from streamqt.plan import Plan
from streamqt.stream.engine.aim import Aim
from streamqt.stream.engine.settings import Settings
from streamqt.stream.engine.verdict import Verdict


class Tuning(NamedTuple):
    """Where a tracker has got to, for running estimates only.

    plan: at the latest settings.
    shapes: (N, 2k) volts, how the record of `target` changes as each setting drifts up and down.
    """

    plan: Plan
    target: np.ndarray | None = None
    shapes: np.ndarray | None = None


@dataclass(eq=False)
class Epoch:
    """Shots between two resets. They share a plan, a mode and a σ, and may be pooled.

    prior: the finished shots, already discounted for the next one.
    taint: how far grossly wrong shots in `prior` may have moved it, as `quality.carried` reckons it.
    dim, weighted: the dimension of the pooled samples, and whether they have a σ, once known.
    verdict: of the accumulation.
    untested: whether it has been announced that these shots have no test of the model.
    """

    number: int
    aim: Aim
    tuning: Tuning | None = None
    prior: Evidence | None = None
    shots: int = 0
    taint: float = 0.0
    dim: int | None = None
    weighted: bool | None = None
    verdict: Verdict = field(default_factory=Verdict)
    untested: bool = False

    @property
    def plan(self) -> Plan | None:
        return self.aim.plan

    @property
    def settings(self) -> Settings:
        return self.aim.settings

    @property
    def pooled(self) -> bool:
        return self.settings.mode != "single"

    def absorb(self, total: Evidence, harm: float) -> None:
        if self.pooled:
            keep = self.settings.forgetting if self.settings.mode == "forget" else 1.0
            self.prior = total if keep == 1 else total.discounted(keep)
            self.taint = carried(self.taint, harm, keep)
            self.shots += 1
