"""`streamqt serve` inside a script or a notebook: the same service, in a thread."""

from __future__ import annotations

import atexit
import threading
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Protocol, Self

from streamqt.checks import real_number, whole_number
from streamqt.errors import InputError
from streamqt.estimation.methods import DEFAULT_METHOD
from streamqt.estimation.tracked import ShotTracker
from streamqt.plan import Plan
from streamqt.stream.service.choices import chosen_settings
from streamqt.stream.service.listener import Listener
from streamqt.stream.service.service import Options
from streamqt.stream.wire.messages import Fields
from streamqt.stream.wire.sockets import ServiceError

_FREE_PORT = "tcp://127.0.0.1:*"


class PlanMaker(Protocol):
    """A Model, as far as the stream needs to know."""

    def plan(self) -> Plan: ...


def _plan_of(source: Plan | PlanMaker | str | Path | None, tracker: ShotTracker | None) -> Plan | None:
    if tracker is not None and not callable(getattr(tracker, "track", None)):
        raise InputError(f"tracker must be a streamqt.calibration.Tracker, got {type(tracker).__name__}")
    if source is None:
        return None if tracker is None else tracker.plan
    if isinstance(source, str | Path):
        source = Plan.load(source)
    if not isinstance(source, Plan) and not callable(getattr(source, "plan", None)):
        raise InputError(
            f"a Server needs a Plan, a Model or a saved plan's path, got {type(source).__name__}"
        )
    plan = source if isinstance(source, Plan) else source.plan()
    if tracker is not None and (len(plan), plan.dim) != (len(tracker.plan), tracker.plan.dim):
        raise InputError("the tracker is for another model: its plan has another length or dimension")
    return plan


def _count(value: Any, name: str) -> int:
    if whole_number(value, name) < 1:
        raise InputError(f"{name} must be 1 or more, got {value}")
    return int(value)


class Server:
    """A running service. `input`, `output` and `control` are its endpoints, by default on free local ports.

    It is ready when the constructor returns, and runs until `close`, the end of a `with` block, a client's
    `stop` or the end of the program. The keywords are the options of `streamqt serve`, with times in seconds.

    plan: a Plan, a Model or the path of a saved plan. With None, producers send the operators.
    tracker: a `streamqt.calibration.Tracker`, to fit each shot's settings as `serve --track` does.
    target: a state's name, a file, a ket or a density matrix.
    watch: {name: Hermitian matrix}, or names of the plan's observables.
    on_event: called with the fields of each event, on one of the service's threads. Keep it quick.
    """

    def __init__(
        self,
        plan: Plan | PlanMaker | str | Path | None = None,
        sigma: float | None = None,
        *,
        tracker: ShotTracker | None = None,
        dim: int | None = None,
        clip: tuple[float, float] | None = None,
        journal: str | Path | None = None,
        mode: str = "single",
        forgetting: float | None = None,
        method: str = DEFAULT_METHOD,
        solver: str = "native",
        watch: Mapping[str, Any] | Iterable[str] = (),
        target: Any = None,
        threshold: float | None = None,
        precision: float | None = None,
        confidence: float = 0.95,
        chunk: int = 100,
        physical_interval: float = 0.05,
        shot_timeout: float | None = None,
        solve_queue: int = 1024,
        overload: str = "skip",
        input: str = _FREE_PORT,
        output: str = _FREE_PORT,
        control: str = _FREE_PORT,
        keys: str | Path | None = None,
        insecure: bool = False,
        on_event: Callable[[Fields], None] = lambda _: None,
    ) -> None:
        if overload not in ("skip", "wait"):
            raise InputError(f"overload must be 'skip' or 'wait', got {overload!r}")
        if shot_timeout is not None:
            shot_timeout = real_number(shot_timeout, "shot_timeout", positive=True)
        options = Options(
            journal=journal,
            chunk=_count(chunk, "chunk"),
            physical_interval_s=real_number(physical_interval, "physical_interval", positive=True),
            shot_timeout_s=shot_timeout,
            solve_queue=_count(solve_queue, "solve_queue"),
            overload=overload,
        )
        plan = _plan_of(plan, tracker)
        if clip is not None:
            if plan is None or tracker is not None:
                raise InputError("clip needs a plan, and no tracker: set clip in a tracked model's detector")
            plan = plan.with_detector_settings(clip=clip)
        settings = chosen_settings(
            plan,
            "",
            dim=dim,
            target=target,
            forgetting=forgetting,
            watch=watch,
            sigma=getattr(tracker, "sigma", None) if sigma is None else sigma,
            mode=mode,
            method=method,
            solver=solver,
            threshold=threshold,
            precision=precision,
            confidence=confidence,
        )
        endpoints = {"input": input, "output": output, "control": control}
        with ExitStack() as stack:
            self._listener = stack.enter_context(
                Listener(endpoints, planned=plan is not None, keys=keys, insecure=insecure, on_event=on_event)
            )
            self._listener.start(plan, settings, options, tracker)
            stack.pop_all()
        self.input, self.output, self.control = (self._listener.endpoints[name] for name in endpoints)
        self._failure: Exception | None = None
        self._thread = threading.Thread(target=self._serve, name="streamqt server", daemon=True)
        self._thread.start()
        atexit.register(self.close)

    def _serve(self) -> None:
        try:
            with self._listener:
                self._listener.run()
        except Exception as error:
            self._failure = error

    def close(self) -> None:
        """Take in what has arrived, finish its estimates, and free the ports and the journal."""
        self._listener.stop()
        self._thread.join()
        atexit.unregister(self.close)
        failure, self._failure = self._failure, None
        if failure is not None:
            raise ServiceError(f"the service failed: {type(failure).__name__}: {failure}") from failure

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: Any) -> None:
        self.close()

    def __repr__(self) -> str:
        state = "running" if self._thread.is_alive() else "stopped"
        return f"<Server {state}: input {self.input}, output {self.output}, control {self.control}>"
