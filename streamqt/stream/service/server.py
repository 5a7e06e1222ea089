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
from streamqt.stream.engine.channel import Plans
from streamqt.stream.service.choices import chosen_settings
from streamqt.stream.service.listener import Listener
from streamqt.stream.service.service import Options, Trackers
from streamqt.stream.wire.messages import Fields
from streamqt.stream.wire.sockets import ServiceError

_FREE_PORT = "tcp://127.0.0.1:*"


class PlanMaker(Protocol):
    """A Model, as far as the stream needs to know."""

    def plan(self) -> Plan: ...


PlanSource = Plan | PlanMaker | str | Path


def _plan_of(source: PlanSource | None, tracker: ShotTracker | None, clip: Any) -> Plan | None:
    if clip is not None and (source is None or tracker is not None):
        raise InputError("clip needs a plan, and no tracker: set clip in a tracked model's detector")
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
    return plan if clip is None else plan.with_detector_settings(clip=clip)


def _plans_of(sources: Any, trackers: Any, clip: Any) -> Plans:
    named = [each for each in (sources, trackers) if isinstance(each, Mapping)]
    if not named:
        return _plan_of(sources, trackers, clip)
    if any(
        not (each is None or (isinstance(each, Mapping) and set(each) == set(named[0])))
        for each in (sources, trackers)
    ):
        raise InputError("plan and tracker must have the same names, if both are given")
    if any(item is None for each in named for item in each.values()):
        raise InputError("each name needs its plan or tracker, got None")
    plans = {
        name: _plan_of(sources and sources[name], trackers and trackers[name], clip) for name in named[0]
    }
    return {name: plan for name, plan in plans.items() if plan is not None}


def _noise(sigma: float | None, trackers: Trackers) -> Fields:
    """The settings for σ, which is each tracker's own unless it is given."""
    named = trackers if isinstance(trackers, Mapping) else {"": trackers}
    sigmas = {name: getattr(tracker, "sigma", None) for name, tracker in named.items()}
    if sigma is not None or len(distinct := set(sigmas.values())) < 2:
        return {"sigma": next(iter(sigmas.values()), None) if sigma is None else sigma}
    if None in distinct:
        raise InputError("give every tracker a sigma, or none of them: their shots could not be pooled")
    return {"sigmas": sigmas}


def _count(value: Any, name: str) -> int:
    if whole_number(value, name) < 1:
        raise InputError(f"{name} must be 1 or more, got {value}")
    return int(value)


class Server:
    """A running service. `input`, `output` and `control` are its endpoints, by default on free local ports.

    It is ready when the constructor returns, and runs until `close`, the end of a `with` block, a client's
    `stop` or the end of the program. The keywords are the options of `streamqt serve`, with times in seconds.

    plan: a Plan, a Model or the path of a saved plan. With None, producers send the operators.
        With {name: plan}, each shot names its own.
    tracker: a `streamqt.calibration.Tracker`, to fit each shot's settings as `serve --track` does.
        Several go by name too.
    group_by: the name of a tag, for each of whose values the shots are pooled apart.
    target: a state's name, a file, a ket or a density matrix.
    gate: a unitary, or its file. Shots that say what was `prepared` then feed the topic `process`.
    watch: {name: Hermitian matrix}, or names of the plan's observables.
    on_event: called with the fields of each event, on one of the service's threads. Keep it quick.

    >>> from streamqt.stream import Client, Producer
    >>> plan = Plan([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
    >>> server = Server(plan, sigma=0.01)
    >>> with server, Producer(server.input) as producer, Client(server.control) as client:
    ...     producer.send_shot([0.6, 0.0, 0.8], tags={"pulse_us": 2.5}, target=[1, 0])
    ...     estimate = client.wait(0, producer.source, timeout_s=60)
    >>> estimate["tags"], round(estimate["fidelity_linear"], 3), round(estimate["fidelity_stderr"], 3)
    ({'pulse_us': 2.5}, 0.9, 0.005)
    """

    def __init__(
        self,
        plan: PlanSource | Mapping[str, PlanSource] | None = None,
        sigma: float | None = None,
        *,
        tracker: Trackers = None,
        dim: int | None = None,
        clip: tuple[float, float] | None = None,
        journal: str | Path | None = None,
        mode: str = "single",
        forgetting: float | None = None,
        group_by: str | None = None,
        method: str = DEFAULT_METHOD,
        solver: str = "native",
        watch: Mapping[str, Any] | Iterable[str] = (),
        target: Any = None,
        gate: Any = None,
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
        plans = _plans_of(plan, tracker, clip)
        settings = chosen_settings(
            plans,
            "",
            dim=dim,
            target=target,
            gate=gate,
            forgetting=forgetting,
            watch=watch,
            group_by=group_by,
            mode=mode,
            method=method,
            solver=solver,
            threshold=threshold,
            precision=precision,
            confidence=confidence,
            **_noise(sigma, tracker),
        )
        endpoints = {"input": input, "output": output, "control": control}
        with ExitStack() as stack:
            self._listener = stack.enter_context(
                Listener(
                    endpoints, planned=plans is not None, keys=keys, insecure=insecure, on_event=on_event
                )
            )
            self._listener.start(plans, settings, options, tracker)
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
