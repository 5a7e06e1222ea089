"""Files shared out among processes, with their outcomes in the order of the files."""

from __future__ import annotations

import io
import multiprocessing
import os
import signal
import threading
from collections.abc import Generator, Iterator
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from streamqt.atoms.experiment import Experiment
from streamqt.errors import InputError, SolverError
from streamqt.models.experiment_file import experiment_from_dict
from streamqt.models.loading import load_model
from streamqt.models.model import Model
from streamqt.plan import Plan
from streamqt.records.shots import Item, Outcome, Reconstructor, Request

_MOST_WORKERS = 60  # Windows can wait on no more handles
_reconstructor: Reconstructor  # of this worker process


def _exit_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _start(packed: bytes | dict[str, Any] | str, request: Request) -> None:
    global _reconstructor
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle.
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    if isinstance(packed, bytes):
        _reconstructor = Reconstructor(Plan.load(io.BytesIO(packed)), request)
    else:
        model = load_model(packed) if isinstance(packed, str) else experiment_from_dict(packed)
        _reconstructor = Reconstructor(model, request)


def _work(number: int, item: Item) -> Outcome:
    outcome = _reconstructor.work(number, item)
    # An estimate holds on to its plan's operators, which are too large to send back with every shot.
    return replace(outcome, shots=[replace(shot, estimate=None) for shot in outcome.shots])


@contextmanager
def _pool(count: int, *arguments: Any) -> Iterator[ProcessPoolExecutor]:
    others = set(multiprocessing.active_children())
    pool = ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), _start, arguments)
    try:
        yield pool
    except BaseException:
        # A refit can take a minute, which nobody who pressed Ctrl-C wants to wait for.
        for child in set(multiprocessing.active_children()) - others:
            child.terminate()
        raise
    finally:
        pool.shutdown(cancel_futures=True)


def in_parallel(
    model: Plan | Model, name: str, request: Request, paths: list[Item], workers: int
) -> Generator[Outcome, None, None]:
    """One outcome for each path. A file that kills its process, as a damaged binary one can, fails alone."""
    packed: bytes | dict[str, Any] | str
    if isinstance(model, Plan):
        model.save(buffer := io.BytesIO())
        packed = buffer.getvalue()
    elif isinstance(model, Experiment):
        packed = model.to_dict()
    elif not (packed := name):
        raise InputError("another process cannot run this model's function: give it as 'FILE.py:NAME'")
    done = 0
    while done < len(paths):
        try:
            with _pool(min(workers, _MOST_WORKERS, len(paths) - done), packed, request) as pool:
                for outcome in pool.map(_work, range(done, len(paths)), paths[done:]):
                    done += 1
                    yield outcome
        except BrokenProcessPool:
            # Any file in progress may be the cause. The first of them is tried alone.
            started = False
            try:
                with _pool(1, packed, request) as pool:
                    started = bool(pool.submit(os.getpid).result())
                    outcome = pool.submit(_work, done, paths[done]).result()
            except BrokenProcessPool:
                if not started:
                    raise SolverError("worker processes do not start; try without --workers") from None
                outcome = Outcome(errors=["the process that was working on it died"])
            done += 1
            yield outcome
