"""A shot without a plan, which pairs each sample with its operator, whichever comes first."""

from __future__ import annotations

import math

import numpy as np

from streamqt.checks import check_finite
from streamqt.errors import InputError
from streamqt.estimation.estimator import Estimator
from streamqt.sampling import Spans
from streamqt.stream.engine.channel import Channel, Epoch
from streamqt.stream.engine.shots import Shot, SourceState
from streamqt.stream.engine.tables import Table, Usage
from streamqt.stream.wire import limits
from streamqt.stream.wire.messages import Key, Operators, Samples


class PlanlessShot(Shot):
    """A shot whose operators arrive in messages. Samples and operators wait for each other."""

    def __init__(self, key: Key, epoch: Epoch, channel: Channel, origin: SourceState, usage: Usage) -> None:
        super().__init__(key, epoch, channel, origin)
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
        for table in (self._operators, self.origin.operators):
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
            self.dim = operators.shape[-1]
            self.estimator = Estimator(dim=self.dim)
        sigma = None if math.isnan(rows[0, 1]) else rows[:, 1].copy()
        self.estimator.update(rows[:, 0].copy(), operators=operators, sigma=sigma, start=start)

    def release(self) -> None:
        super().release()
        # The operators that it used may be gone by the time of a checkpoint.
        self.frames = None
        self._waiting.clear()
        self._operators.clear()
