"""Slow work as a value. The engine says what is to be done; whoever drives it decides when, and where."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from streamqt.stream.wire.messages import Key

# The lanes. Tasks of one lane run one after another, and lanes beside each other.
#   FINALS                   what a final linear estimate waits for: fits, witnesses, its evaluation
#   SOLVES                   physical estimates
#   PREVIEWS                 expensive running evaluations, and drawings of a record
#   TRACES                   convergence traces
#   PROCESS, PROCESS_SOLVES  a gate's linear and physical estimates
#   CHANGES                  commands that change the settings
LANES = "finals", "solves", "previews", "traces", "process", "process solves", "changes"
FINALS, SOLVES, PREVIEWS, TRACES, PROCESS, PROCESS_SOLVES, CHANGES = LANES


@dataclass(eq=False)
class Task:
    """`work` touches nothing that the engine changes. One of `done` and `failed` follows, and may.

    what: for people, as in "the fit of shot 3".
    failed: gets whatever `work` raised, or `Skipped`.
    shot: the one whose final estimates are not out until this is done.
    nbytes: roughly the memory that the task keeps alive.
    optional: it gives way to the next task of its lane, and then nothing follows.
    foreign: it runs the user's model, which may never return.
    """

    lane: str
    what: str
    work: Callable[[], Any]
    done: Callable[[Any], object]
    failed: Callable[[BaseException], object]
    shot: Key | None = None
    nbytes: int = 0
    optional: bool = False
    foreign: bool = False


class Skipped(Exception):
    """A task was not carried out, for want of room or time."""


def run_now(task: Task) -> None:
    """The scheduler of an engine that has no service, as in a replay."""
    try:
        result = task.work()
    except Exception as error:
        task.failed(error)
    else:
        task.done(result)
