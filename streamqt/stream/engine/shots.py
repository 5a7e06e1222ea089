"""A shot under way, and what is known of the source that sends it."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from streamqt.errors import InputError
from streamqt.estimation.estimates import LinearEstimate
from streamqt.estimation.estimator import Estimator
from streamqt.estimation.goodness.quality import Assessment
from streamqt.estimation.updates.planned import PlannedShot
from streamqt.sampling import Spans
from streamqt.stream.engine.epoch import Epoch
from streamqt.stream.engine.reports import LinearReport
from streamqt.stream.engine.tables import Table, Usage
from streamqt.stream.engine.verdict import Verdict
from streamqt.stream.wire import limits
from streamqt.stream.wire.messages import Key, Samples, Source


class Test(NamedTuple):
    """The last test of the model in a shot, with the samples received and χ² − dof as they were then.

    held: a verdict was held back on it.
    """

    assessment: Assessment = Assessment()
    misfit: bool = False
    received: int = 0
    excess: float = 0.0
    held: bool = False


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
        self._clips = self.plan is not None and self.plan.clips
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
        # The last running estimate, with its evidence unless it was routine, and the last that was solved.
        self.latest: tuple[LinearReport, LinearEstimate | None] | None = None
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
    def planned(self) -> PlannedShot | None:
        return None if self.estimator is None else self.estimator.planned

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
