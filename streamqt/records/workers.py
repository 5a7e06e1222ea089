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
from pathlib import Path
from typing import TYPE_CHECKING, Any

from streamqt.errors import SolverError
from streamqt.plan import Plan
from streamqt.records.shots import Outcome, Reconstructor, Settings

if TYPE_CHECKING:
    from streamqt.atoms.experiment import Experiment

_MOST_WORKERS = 60  # Windows can wait on no more handles
_reconstructor: Reconstructor  # of this worker process


def _exit_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _start(model: bytes | dict[str, Any], settings: Settings) -> None:
    global _reconstructor
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle.
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    if isinstance(model, bytes):
        _reconstructor = Reconstructor(Plan.load(io.BytesIO(model)), settings)
    else:
        from streamqt.models.experiment_file import experiment_from_dict

        _reconstructor = Reconstructor(experiment_from_dict(model), settings)


def _work(number: int, path: Path) -> Outcome:
    return _reconstructor.file(number, path)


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
    model: Plan | Experiment, settings: Settings, paths: list[Path], workers: int
) -> Generator[Outcome, None, None]:
    """One outcome for each path. A file that kills its process, as a damaged binary one can, fails alone."""
    packed: bytes | dict[str, Any]
    if isinstance(model, Plan):
        model.save(buffer := io.BytesIO())
        packed = buffer.getvalue()
    else:
        packed = model.to_dict()
    done = 0
    while done < len(paths):
        try:
            with _pool(min(workers, _MOST_WORKERS, len(paths) - done), packed, settings) as pool:
                for outcome in pool.map(_work, range(done, len(paths)), paths[done:]):
                    done += 1
                    yield outcome
        except BrokenProcessPool:
            # Any file in progress may be the cause. The first of them is tried alone.
            started = False
            try:
                with _pool(1, packed, settings) as pool:
                    started = bool(pool.submit(os.getpid).result())
                    outcome = pool.submit(_work, done, paths[done]).result()
            except BrokenProcessPool:
                if not started:
                    raise SolverError("worker processes do not start; try without --workers") from None
                outcome = Outcome(errors=["the process that was working on it died"])
            done += 1
            yield outcome
