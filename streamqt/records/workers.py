"""Files shared out by an executor, with their outcomes in the order of the files."""

from __future__ import annotations

import io
import multiprocessing
import os
import pickle
import signal
import threading
import uuid
from collections import deque
from collections.abc import Generator, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future, ProcessPoolExecutor, wait
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any

from streamqt.errors import InputError, SolverError, require
from streamqt.models.loading import load_model
from streamqt.models.model import Model
from streamqt.plan import Plan
from streamqt.records.shots import Item, Outcome, Reconstructor, Request, reason_of

_MOST_WORKERS = 60  # Windows can wait on no more handles
# Files that are handed out at one time. Their outcomes wait in memory for the slowest before them.
_AHEAD = 256
_CONNECT_TIMEOUT_S = 10
# The warnings that a shot raises are caught for the whole process, so the threads of one take turns.
_TURN = threading.Lock()
_current: tuple[str, Reconstructor] | None = None  # what this process last worked with


@dataclass(frozen=True)
class BatchJob:
    """What a worker needs besides a file.

    name: the model's FILE.py:NAME, if it has one. Its function is loaded from there, and not pickled.
    """

    source: Plan | Model | bytes | dict[str, Any]
    name: str
    request: Request
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    def packed(self) -> BatchJob:
        if isinstance(self.source, Plan):
            self.source.save(buffer := io.BytesIO())
            return replace(self, source=buffer.getvalue())
        return replace(self, source=self.source.to_dict()) if self.name else self  # type: ignore[union-attr]

    def reconstructor(self) -> Reconstructor:
        source = Plan.load(io.BytesIO(self.source)) if isinstance(self.source, bytes) else self.source
        if isinstance(source, dict):
            source = load_model(self.name).restored(source)
        return Reconstructor(source, self.request)


def _ready(job: BatchJob | None) -> Reconstructor:
    """None stands for the job that this process was started with."""
    global _current
    if job and not (_current and _current[0] == job.token):
        _current = job.token, job.reconstructor()
    assert _current is not None
    return _current[1]


def _work(job: BatchJob | None, number: int, item: Item) -> Outcome:
    with _TURN:
        outcome = _ready(job).work(number, item)
    # An estimate brings several (d², d²) matrices, which would be sent back with every shot.
    return replace(outcome, shots=[replace(shot, estimate=None) for shot in outcome.shots])


def _outcome(future: Future[Outcome]) -> Outcome:
    while not future.done():
        wait([future], 0.1)  # Windows notices Ctrl-C only between waits.
    if future.cancelled() or isinstance(future.exception(), BrokenExecutor):
        raise BrokenExecutor
    error = future.exception()
    return future.result() if error is None else Outcome(errors=[f"its worker failed: {reason_of(error)}"])


def _mapped(
    executor: Executor, job: Any, items: list[Item], first: int = 0
) -> Generator[Outcome, None, None]:
    tasks = (executor.submit(_work, job, number, items[number]) for number in range(first, len(items)))
    pending = deque(islice(tasks, _AHEAD))
    try:
        while pending:
            yield _outcome(pending[0])
            pending.popleft()
            pending.extend(islice(tasks, 1))
    finally:
        for future in pending:
            future.cancel()


def _exit_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _start(job: BatchJob) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle.
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    _ready(job)


@contextmanager
def _pool(count: int, job: BatchJob) -> Iterator[ProcessPoolExecutor]:
    others = set(multiprocessing.active_children())
    pool = ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), _start, (job,))
    try:
        yield pool
    except BaseException:
        # A refit can take a minute, which nobody who pressed Ctrl-C wants to wait for.
        for child in set(multiprocessing.active_children()) - others:
            child.terminate()
        raise
    finally:
        pool.shutdown(cancel_futures=True)


def in_processes(job: BatchJob, items: list[Item], workers: int) -> Generator[Outcome, None, None]:
    """One outcome for each item. A file that kills its process, as a damaged binary one can, fails alone."""
    try:
        pickle.dumps(job := job.packed())
    except (pickle.PicklingError, AttributeError, TypeError):
        raise InputError(
            "another process cannot run this model's function: give it as 'FILE.py:NAME'"
        ) from None
    done = 0
    while done < len(items):
        try:
            with _pool(min(workers, _MOST_WORKERS, len(items) - done), job) as pool:
                for outcome in _mapped(pool, None, items, done):
                    done += 1
                    yield outcome
        except BrokenExecutor:
            # Any file in progress may be the cause. The first of them is tried alone.
            started = False
            try:
                with _pool(1, job) as pool:
                    started = bool(_outcome(pool.submit(Outcome)))
                    outcome = _outcome(pool.submit(_work, None, done, items[done]))
            except BrokenExecutor:
                if not started:
                    raise SolverError("worker processes do not start; try without --workers") from None
                outcome = Outcome(errors=["the process that was working on it died"])
            done += 1
            yield outcome


@contextmanager
def _cluster(address: str, job: BatchJob) -> Iterator[tuple[Executor, Any]]:
    """(a Dask scheduler's executor, the job as that knows it, so that it is sent only once)."""
    distributed = require("distributed", "cluster")
    try:
        client = distributed.Client(address, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {address}: {error}") from None
    with client:
        yield client.get_executor(pure=False), client.submit(replace, job, pure=False)


def on_executor(job: BatchJob, items: list[Item], executor: Executor | str) -> Generator[Outcome, None, None]:
    """The same on the caller's executor, which is left running, or on the Dask scheduler at an address."""
    job = job.packed()
    with (
        _cluster(executor, job) if isinstance(executor, str) else nullcontext((executor, job)) as (pool, sent)
    ):
        try:
            yield from _mapped(pool, sent, items)
        except BrokenExecutor:
            raise SolverError("the executor broke down or was shut down before the work was done") from None
