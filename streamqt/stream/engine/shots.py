"""A shot under way, and the accumulation that it will join."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from streamqt.checks import check_finite
from streamqt.errors import InputError
from streamqt.estimation.estimates import LinearEstimate
from streamqt.estimation.estimator import Estimator
from streamqt.estimation.evidence import Evidence
from streamqt.estimation.quality import Assessment, carried
from streamqt.plan import Plan
from streamqt.sampling import Spans
from streamqt.stream.engine.aim import Aim
from streamqt.stream.engine.reports import LinearReport
from streamqt.stream.engine.settings import Settings
from streamqt.stream.engine.tables import Table, Usage
from streamqt.stream.engine.verdict import Verdict
from streamqt.stream.wire import limits
from streamqt.stream.wire.messages import Key, Operators, Samples, Source


class Test(NamedTuple):
    """The last test of the model in a shot, with the samples received and χ² − dof as they were then.

    held: a verdict was held back on it.
    """

    assessment: Assessment = Assessment()
    misfit: bool = False
    received: int = 0
    excess: float = 0.0
    held: bool = False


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
        self.key: Key = source, number
        self.plan = epoch.plan if epoch.tuning is None else epoch.tuning.plan
        self.estimator = None if self.plan is None else Estimator(self.plan, epoch.settings.sigma)
        self.length = 2**63 if self.plan is None else len(self.plan)
        self._clips = self.plan is not None and any(part.detector.clip for part in self.plan.parts)
        self.sigma = epoch.settings.sigma
        # One for each sample, once a message has stated a σ.
        self.sigmas: np.ndarray | None = None
        self.weighted: bool | None = None
        self.position = 0
        # Distinct samples so far, and those of them that wait for operators.
        self.received = self.queued = 0
        # The same with those that came as NaN, for missing.
        self.arrived = 0
        self.duplicates = self.clipped = 0
        self.sent: int | None = None
        self.opened_at = self.touched_at = 0.0
        self.touched = 0
        self.test = Test()
        self.own_verdict = Verdict()
        # The last running estimate, and the last that was given a physical solve.
        self.latest: tuple[LinearReport, LinearEstimate] | None = None
        self.solved: LinearReport | None = None
        # Enough to rebuild the shot from a checkpoint; None once that is too much, or would not be exact.
        self.frames: list[bytes] | None = []
        self.frame_bytes = 0

    def counts(self) -> dict[str, int]:
        """What became of each sample, by the names of the status counters."""
        clipped, skipped = self.clipped, self.estimator.skipped if self.estimator else 0
        return {
            "used": self.received - self.queued - clipped - skipped,
            "duplicate": self.duplicates,
            "clipped": clipped,
            "skipped": skipped,
            "queued": self.queued,
        }

    @property
    def verdict(self) -> Verdict:
        """Under forgetting the state is expected to move, so there too each shot is a question of its own."""
        return self.epoch.verdict if self.epoch.settings.mode == "accumulate" else self.own_verdict

    @property
    def nbytes(self) -> int:
        """Roughly the memory that the shot keeps alive. One with a plan shares its (d², d²) matrices."""
        dim = self.estimator.dim if self.estimator else 0
        if self.plan is None:
            return 4096 + 8 * dim**4 + min(8 * dim**2 * self.received, 2**26)
        return 4096 + 64 * (self.length + dim**2)

    @property
    def closing(self) -> bool:
        """Whether its `end` has come, and it waits only for late samples."""
        return self.sent is not None and not self.queued

    def expected(self) -> int:
        """How many samples the shot should have, were it to end now."""
        if self.plan is not None and self.sent is None:
            return self.length
        return min(max(self.sent or 0, self.position), self.length)

    def _check_weighting(self, message: Samples) -> None:
        """Without a default σ, samples that state one cannot be weighed against those that do not."""
        before = self.epoch.weighted if self.weighted is None else self.weighted
        if before is not None and before != (message.sigma is not None):
            raise InputError("sigma must come with all samples or with none, unless the service has --sigma")

    def _note(self, stop: int, weighted: bool) -> None:
        if stop > self.position:
            self.position = stop
        if self.epoch.aim.settings.sigma is None:
            self.weighted = weighted
            if self.epoch.pooled:
                self.epoch.weighted = weighted

    def add_samples(self, message: Samples) -> None:
        """Take in a chunk, or raise InputError and change nothing."""
        estimator, plan = self.estimator, self.plan
        assert estimator is not None and plan is not None
        if self.weighted is not None or self.epoch.weighted is not None:
            self._check_weighting(message)
        _, _, start, values, sigma, _, skip_nan = message
        # The estimator would refuse these too, but with advice that only a Python caller can follow.
        if (stop := start + len(values)) > self.length:
            raise InputError(
                f"samples {start} to {stop - 1} run past the plan's {self.length} samples; "
                "each shot needs its own `shot` number, and `start` counts from 0 in it"
            )
        if values.dtype.kind == "c" and not plan.iq:
            raise InputError("values must be real, since the plan was not made with iq=True")
        # The frame is read-only, and the estimator is quicker with an array that is not.
        estimator.update(values.copy(), None, sigma, start, skip_nan=skip_nan)
        if start >= self.position and not (skip_nan or self._clips):
            self.received += stop - start
            self.arrived += stop - start
        else:
            used, _, self.clipped, skipped, blank = estimator.counts()
            received = used + self.clipped + skipped
            self.duplicates += message.present - (received - self.received)
            self.received, self.arrived = received, received + blank
        if sigma is not None:
            if self.sigmas is None:
                self.sigmas = np.full(self.length, self.sigma or np.max(sigma))
            self.sigmas[start:stop] = sigma
        self._note(stop, sigma is not None)

    def linear(self) -> LinearEstimate:
        """The running estimate from this shot and its pool."""
        assert self.estimator is not None
        if self.epoch.prior is not None:
            self.estimator.earlier = self.epoch.prior
        return self.estimator.linear()

    def record(self) -> np.ndarray | None:
        """The samples in volts, NaN where there is none; None without a plan."""
        return None if self.plan is None or self.estimator is None else self.estimator.record()

    def keep(self, frame: bytes) -> None:
        if self.frames is not None:
            self.frames.append(frame)
            self.frame_bytes += len(frame) + 64
            if self.frame_bytes > limits.CHECKPOINT_SHOT_BYTES:
                self.frames = None

    def release(self) -> None:
        self.frames = None


class DriftingShot(Shot):
    """A shot whose settings will be fitted. The fit may move the time origin, so it gets every sample."""

    def __init__(self, source: Source, number: int, epoch: Epoch, sender: Sender) -> None:
        super().__init__(source, number, epoch, sender)
        assert self.plan is not None
        self.volts = np.full(len(self.plan), math.nan, complex if self.plan.iq else float)

    def add_samples(self, message: Samples) -> None:
        self._check_weighting(message)
        sigma = self.epoch.settings.sigma if message.sigma is None else message.sigma
        if isinstance(sigma, np.ndarray) or (self.arrived and sigma != self.sigma):
            raise InputError("a service that tracks needs one sigma for all the samples of a shot")
        super().add_samples(message)
        self.sigma = sigma
        place = self.volts[message.start : message.start + len(message.values)]
        np.copyto(place, message.values, where=np.isnan(place))


class LiveShot(Shot):
    """A shot whose operators arrive in messages. Samples and operators wait for each other."""

    def __init__(self, source: Source, number: int, epoch: Epoch, sender: Sender, usage: Usage) -> None:
        super().__init__(source, number, epoch, sender)
        self._seen = Spans()
        self._waiting = Table(usage)  # columns: value, σ
        self._operators = Table(usage)
        self._used_shared = Spans()

    def _check_fragments(self, more: int = 0) -> None:
        tables = max(len(self._waiting.starts), len(self._operators.starts))
        if max(len(self._seen), len(self._used_shared), tables) + more > 8 * limits.FRAGMENTS:
            raise InputError(
                f"the shot is in more separate pieces than the limit of {8 * limits.FRAGMENTS:,}"
            )

    def add_samples(self, message: Samples) -> None:
        if message.values.dtype.kind == "c":
            raise InputError("values must be real: complex ones need a plan that was made with iq=True")
        there = ~np.isnan(message.values) if message.skip_nan else np.ones(len(message.values), bool)
        check_finite(np.where(there, message.values, 0), "values")
        self._check_weighting(message)
        self._check_fragments(int(np.count_nonzero(there[1:] > there[:-1])))
        start, stop, before = message.start, message.start + len(there), self.received
        rows = np.empty((len(there), 2))
        rows[:, 0] = message.values
        rows[:, 1] = (self.sigma or math.nan) if message.sigma is None else message.sigma
        for low, high in self._seen.absent(start, stop):
            self.arrived += high - low
            edges = np.flatnonzero(np.diff(there[low - start : high - start], prepend=False, append=False))
            for first, last in (low + edges.reshape(-1, 2)).tolist():
                self._waiting.put(first, rows[first - start : last - start].copy())
                self.received += last - first
        self._seen.add(start, stop)
        self.duplicates += message.present - (self.received - before)
        self._note(stop, message.sigma is not None)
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
                    self._use(low, rows[low - first : high - first], operators)
                    self._waiting.remove(low, high)
                    if table is self._operators:
                        table.remove(low, high)
                    else:
                        self._used_shared.add(low, high)
        self.queued = self._waiting.rows

    def _use(self, start: int, rows: np.ndarray, operators: np.ndarray) -> None:
        if self.estimator is None:
            self.estimator = Estimator(dim=operators.shape[-1])
        sigma = None if math.isnan(rows[0, 1]) else rows[:, 1].copy()
        self.estimator.update(rows[:, 0].copy(), operators=operators, sigma=sigma, start=start)

    def release(self) -> None:
        super().release()
        self._waiting.clear()
        self._operators.clear()
