"""A shot under way, and the accumulation that it will join."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from streamqt.checks import check_finite
from streamqt.errors import InputError
from streamqt.estimation.estimator import Estimator
from streamqt.estimation.evidence import Evidence
from streamqt.plan import Plan
from streamqt.sampling import Spans
from streamqt.stream.engine.settings import Settings
from streamqt.stream.engine.tables import Table, Usage
from streamqt.stream.wire import limits
from streamqt.stream.wire.messages import Operators, Samples, Source


@dataclass
class Decision:
    """What has been announced, so that each change is announced once."""

    verdict: str = "undecided"
    precise: bool = False


@dataclass(eq=False)
class Epoch:
    """Shots between two resets. They share a plan, a mode and a σ, and may be accumulated.

    prior: the finished shots, already discounted for the next one.
    taint: the weight in `prior` of shots that grossly misfit.
    dim, weighted: the dimension of the accumulated samples, and whether they have a σ, once known.
    untested: whether it has been announced that these shots have no test of the model.
    """

    number: int
    plan: Plan | None
    settings: Settings
    prior: Evidence | None = None
    shots: int = 0
    taint: float = 0.0
    dim: int | None = None
    weighted: bool | None = None
    decision: Decision = field(default_factory=Decision)
    untested: bool = False

    @property
    def pooled(self) -> bool:
        return self.settings.mode != "single"

    def absorb(self, total: Evidence, tainted: bool) -> None:
        if self.pooled:
            keep = self.settings.forgetting if self.settings.mode == "forget" else 1.0
            self.prior = total if keep == 1 else total.discounted(keep)
            self.taint = (self.taint + tainted) * keep
            self.shots += 1


class Sender:
    """What outlives the shots of one source."""

    def __init__(self, usage: Usage) -> None:
        self.finished = Spans()
        self.last_finished_at = -math.inf
        self.operators = Table(usage)
        self.dim: int | None = None

    def finish(self, shot: int, now: float) -> None:
        self.finished.add(shot, shot + 1)
        self.last_finished_at = now
        if len(self.finished) > limits.FRAGMENTS:
            del self.finished.edges[:2]


class Shot:
    """A shot whose operators are the plan's."""

    def __init__(self, source: Source, number: int, epoch: Epoch, sender: Sender) -> None:
        self.source, self.number, self.epoch, self.sender = source, number, epoch, sender
        self.estimator = None if epoch.plan is None else Estimator(epoch.plan, epoch.settings.sigma)
        self.weighted: bool | None = None
        self.position = 0
        # Distinct samples so far, and those of them that wait for operators.
        self.received = self.queued = 0
        self.duplicates = 0
        self.sent: int | None = None
        self.opened_at = self.touched_at = 0.0
        self.touched = 0
        self.misfit = False
        self.fit_p = math.nan
        self.tested_at = 0
        self.solved_at = 0
        self.decision = Decision()
        self.latest: dict[str, Any] | None = None
        # Enough to rebuild the shot from a checkpoint; None once that is too much, or would not be exact.
        self.frames: list[bytes] | None = []
        self.frame_bytes = 0

    def counts(self) -> dict[str, int]:
        """What became of each sample, by the names of the status counters."""
        estimator = self.estimator
        clipped, skipped = (estimator.clipped, estimator.skipped) if estimator else (0, 0)
        return {
            "used": self.received - self.queued - clipped - skipped,
            "duplicate": self.duplicates,
            "clipped": clipped,
            "skipped": skipped,
            "queued": self.queued,
        }

    @property
    def closing(self) -> bool:
        """Whether its `end` has come, and it waits only for late samples."""
        return self.sent is not None and not self.queued

    def expected(self) -> int:
        """How many samples the shot should have, were it to end now."""
        plan = self.epoch.plan
        if plan is not None and self.sent is None:
            return len(plan)
        return min(max(self.sent or 0, self.position), 2**63 if plan is None else len(plan))

    def _check_weighting(self, message: Samples) -> None:
        """Without a default σ, samples that state one cannot be weighed against those that do not."""
        before = self.epoch.weighted if self.weighted is None else self.weighted
        if before is not None and before != (message.sigma is not None):
            raise InputError("sigma must come with all samples or with none, unless the service has --sigma")

    def _note(self, message: Samples) -> None:
        self.position = max(self.position, message.start + len(message.values))
        if self.epoch.settings.sigma is None:
            self.weighted = message.sigma is not None
            if self.epoch.pooled:
                self.epoch.weighted = self.weighted

    def add_samples(self, message: Samples) -> None:
        """Take in a chunk, or raise InputError and change nothing."""
        assert self.estimator is not None and self.epoch.plan is not None
        if self.weighted is not None or self.epoch.weighted is not None:
            self._check_weighting(message)
        # The estimator would refuse these too, but with advice that only a Python caller can follow.
        length, stop = len(self.epoch.plan), message.start + len(message.values)
        if stop > length:
            raise InputError(
                f"samples {message.start} to {stop - 1} run past the plan's {length} samples; "
                "each shot needs its own `shot` number, and `start` counts from 0 in it"
            )
        self.estimator.update(message.values, None, message.sigma, message.start)
        self.received += len(message.values) - (duplicates := self.estimator.duplicates) + self.duplicates
        self.duplicates = duplicates
        self._note(message)

    def keep(self, frame: bytes) -> None:
        if self.frames is not None:
            self.frames.append(frame)
            self.frame_bytes += len(frame) + 64
            if self.frame_bytes > limits.CHECKPOINT_SHOT_BYTES:
                self.frames = None

    def evidence(self) -> Evidence:
        """All that the estimate rests on: this shot and the accumulated ones."""
        assert self.estimator is not None
        own = self.estimator.evidence()
        return own if self.epoch.prior is None else self.epoch.prior + own

    def release(self) -> None:
        self.frames = None


class LiveShot(Shot):
    """A shot whose operators arrive in messages. Samples and operators wait for each other."""

    def __init__(self, source: Source, number: int, epoch: Epoch, sender: Sender, usage: Usage) -> None:
        super().__init__(source, number, epoch, sender)
        self._seen = Spans()
        self._waiting = Table(usage)  # columns: value, σ
        self._operators = Table(usage)
        self._used_shared = Spans()

    def _check_fragments(self) -> None:
        tables = max(len(self._waiting.starts), len(self._operators.starts))
        if max(len(self._seen), len(self._used_shared), tables) > 8 * limits.FRAGMENTS:
            raise InputError(
                f"the shot is in more separate pieces than the limit of {8 * limits.FRAGMENTS:,}"
            )

    def add_samples(self, message: Samples) -> None:
        check_finite(message.values, "values")
        self._check_weighting(message)
        self._check_fragments()
        start, stop = message.start, message.start + len(message.values)
        rows = np.empty((len(message.values), 2))
        rows[:, 0] = message.values
        rows[:, 1] = (self.epoch.settings.sigma or math.nan) if message.sigma is None else message.sigma
        fresh = 0
        for low, high in self._seen.absent(start, stop):
            self._waiting.put(low, rows[low - start : high - start].copy())
            fresh += high - low
        self._seen.add(start, stop)
        self.received += fresh
        self.duplicates += len(rows) - fresh
        self._note(message)
        self.match(start, stop)

    def add_operators(self, message: Operators) -> None:
        self._check_fragments()
        start, stop = message.start, message.start + len(message.operators)
        if self._used_shared.absent(start, stop) != [(start, stop)]:
            raise InputError("these samples were already used with the source's operators for every shot")
        wanted = self._seen.absent(start, stop)
        wanted += [(first, first + len(rows)) for first, rows in self._waiting.find(start, stop)]
        for low, high in wanted:
            self._operators.put(low, message.operators[low - start : high - start].copy())
        self.match(start, stop)

    def match(self, start: int, stop: int) -> None:
        """Use the waiting samples in [start, stop) that have operators: the shot's own, else the source's."""
        for table in (self._operators, self.sender.operators):
            for first, rows in self._waiting.find(start, stop):
                for low, operators in table.find(first, first + len(rows)):
                    high = low + len(operators)
                    self._use(rows[low - first : high - first], operators)
                    self._waiting.remove(low, high)
                    if table is self._operators:
                        table.remove(low, high)
                    else:
                        self._used_shared.add(low, high)
        self.queued = self._waiting.rows

    def _use(self, rows: np.ndarray, operators: np.ndarray) -> None:
        if self.estimator is None:
            self.estimator = Estimator(dim=operators.shape[-1])
        sigma = None if math.isnan(rows[0, 1]) else rows[:, 1].copy()
        self.estimator.update(rows[:, 0].copy(), operators=operators, sigma=sigma)

    def release(self) -> None:
        super().release()
        self._waiting.clear()
        self._operators.clear()
