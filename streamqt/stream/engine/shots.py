"""A shot under way, and what is known of the source that sends it."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from streamqt.errors import InputError
from streamqt.estimation.estimates import LinearEstimate
from streamqt.estimation.estimator import Estimator
from streamqt.estimation.goodness.quality import Assessment
from streamqt.sampling import Spans
from streamqt.stream.engine.channel import Channel, Epoch, Group, GroupKey
from streamqt.stream.engine.question import Question
from streamqt.stream.engine.settings import Target
from streamqt.stream.engine.tables import Table, Usage
from streamqt.stream.engine.verdict import Verdict
from streamqt.stream.wire import limits
from streamqt.stream.wire.messages import Fields, Key, Samples
from streamqt.stream.wire.metadata import read_state
from streamqt.tags import Tag, checked_name, checked_tags


class Test(NamedTuple):
    """The last test of the model in a shot, with the samples received and χ² − dof as they were then.

    held: a verdict was held back on it.
    """

    assessment: Assessment = Assessment()
    misfit: bool = False
    received: int = 0
    excess: float = 0.0
    held: bool = False


class Metadata(NamedTuple):
    """What has come with a shot so far."""

    channel: Channel | None
    tags: dict[str, Tag] | None = None
    target: Target | None = None
    prepared: np.ndarray | None = None

    def with_fields(self, fields: Fields, epoch: Epoch, dim: int | None) -> Metadata:
        """The first to come holds. `dim` serves where there is no plan. States wait until that is settled."""
        channel, tags, target, prepared = self
        if "plan" in fields:
            named = epoch.channel(checked_name(fields["plan"], "plan"))
            channel = channel or named
        if tags is None and "tags" in fields:
            tags = checked_tags(fields["tags"])
        if channel is not None:
            dim, labels = (dim, None) if channel.plan is None else (channel.plan.dim, channel.plan.labels)
            if target is None and (given := fields.get("target")) is not None:
                name = given.strip()[:80] if isinstance(given, str) else None
                target = Target.of(read_state(given, "target", dim, labels), name)
            if prepared is None and "prepared" in fields:
                prepared = read_state(fields["prepared"], "prepared", dim, labels)
        return Metadata(channel, tags, target, prepared)

    def group(self, epoch: Epoch) -> GroupKey:
        """Its plan and its own target stand in for tags called "plan" and "target"."""
        assert self.channel is not None
        by, plan = epoch.settings.group_by, self.channel.plan
        target = (self.target.name or self.target.id) if self.target else None
        value = {"plan": self.channel.name or None, "target": target, **(self.tags or {})}.get(by or "")
        return None if plan is None else plan.dim, value


class SourceState:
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

    # Why samples that are still queued when the shot ends are of no use.
    unused = "never got operators, and the service has no plan"

    def __init__(self, key: Key, epoch: Epoch, channel: Channel, origin: SourceState) -> None:
        self.key, self.epoch, self.channel, self.origin = key, epoch, channel, origin
        self.plan = channel.latest or channel.plan
        self.sigma = self.default_sigma = epoch.settings.sigmas.get(channel.name, epoch.settings.sigma)
        self.estimator = None if self.plan is None else Estimator(self.plan, self.sigma)
        self.dim = 0 if self.plan is None else self.plan.dim
        # Until `describe` says otherwise.
        self.metadata, self.group = Metadata(None), Group()
        self.fields: Fields = {}
        # The names of the metadata that have come.
        self.told: set[str] = set()
        self._question: Question | None = None
        self.length = 2**63 if self.plan is None else len(self.plan)
        self._clips = self.plan is not None and self.plan.clips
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
        # The last running estimate, and the fields of the last that was solved.
        self.latest: tuple[Fields, LinearEstimate] | None = None
        self.solved: Fields | None = None
        # Enough to rebuild the shot from a checkpoint; None once that is too much, or would not be exact.
        self.frames: list[bytes] | None = []
        self.frame_bytes = 0

    def describe(self, metadata: Metadata) -> None:
        """Take what travels with the shot. A verdict that stood was on another target or pool."""
        epoch, before = self.epoch, (self.metadata.target, self.group)
        self.metadata, self._question = metadata, None
        self.fields = {
            "source": self.key[0],
            "shot": self.key[1],
            "mode": epoch.settings.mode,
            "epoch": epoch.number,
        }
        if metadata.tags is not None:
            self.fields["tags"] = metadata.tags
        if metadata.channel is not None:
            key = metadata.group(epoch)
            self.group = epoch.group(key) if epoch.settings.pooled else self.group
            if self.channel.name:
                self.fields["plan"] = self.channel.name
            if epoch.settings.group_by:
                self.fields["group"] = key[1]
        if before != (metadata.target, self.group):
            self.own_verdict = Verdict()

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
    def question(self) -> Question:
        if self._question is None or self._question.settings is not self.epoch.settings:
            self._question = self.epoch.question(self.channel, self.metadata.target)
        return self._question

    def verdict(self, question: Question) -> Verdict:
        if question.settings.accumulates:
            return self.group.verdict_on(question.target)
        return self.own_verdict

    @property
    def nbytes(self) -> int:
        """Roughly the memory that the shot keeps alive. One with a plan shares its (d², d²) matrices."""
        dim, own = self.dim, 4096 + 200 * len(self.metadata.tags or ())
        if self.channel.plan is None:
            return own + 8 * dim**4 + min(8 * dim**2 * self.received, 2**26)
        return own + 64 * (self.length + dim**2)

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
        if self.default_sigma is None:
            self.weighted = weighted
            if self.epoch.settings.pooled:
                self.epoch.weighted = weighted

    def add_samples(self, message: Samples) -> None:
        """Take in a chunk, or raise InputError and change nothing."""
        estimator, plan = self.estimator, self.plan
        assert estimator is not None and plan is not None
        if self.weighted is not None or self.epoch.weighted is not None:
            self._check_weighting(message)
        _, _, start, values, sigma, _, skip_nan, _ = message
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
        if self.group.pool is not None:
            self.estimator.earlier = self.group.pool.evidence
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
        """Let go of what a shot that has ended no longer needs."""
        self.latest = None


class DriftingShot(Shot):
    """A shot whose settings will be fitted. The fit may move the time origin, so it gets every sample."""

    def __init__(self, key: Key, epoch: Epoch, channel: Channel, origin: SourceState) -> None:
        super().__init__(key, epoch, channel, origin)
        self._record: np.ndarray | None = None
        assert self.plan is not None
        self.volts = np.full(len(self.plan), math.nan, complex if self.plan.iq else float)

    def add_samples(self, message: Samples) -> None:
        self._check_weighting(message)
        sigma = self.default_sigma if message.sigma is None else message.sigma
        if isinstance(sigma, np.ndarray) or (self.arrived and sigma != self.sigma):
            raise InputError("a service that tracks needs one sigma for all the samples of a shot")
        super().add_samples(message)
        self.sigma = sigma
        place = self.volts[message.start : message.start + len(message.values)]
        np.copyto(place, message.values, where=np.isnan(place))

    def record(self) -> np.ndarray | None:
        return super().record() if self._record is None else self._record

    def release(self) -> None:
        """Each fit makes a new plan, of which a backlog must not keep one alive for every shot."""
        super().release()
        self._record, self.plan, self.estimator = self.record(), None, None


class UnnamedShot(Shot):
    """A shot that has not said yet which of several plans it follows. Its messages wait."""

    unused = "never named their plan, which a service with several needs"

    def __init__(self, key: Key, epoch: Epoch, origin: SourceState, usage: Usage) -> None:
        super().__init__(key, epoch, Channel("", None), origin)
        self.messages: list[Samples] = []
        self._usage, self._nbytes = usage, 0

    @property
    def closing(self) -> bool:
        return self.sent is not None

    def hold(self, message: Samples, nbytes: int) -> None:
        self.messages.append(message)
        self.received = self.queued = self.queued + message.present
        self._nbytes += nbytes
        self._usage.nbytes += nbytes

    def release(self) -> None:
        self._usage.nbytes -= self._nbytes
