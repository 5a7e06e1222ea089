"""Asking and steering a service."""

from __future__ import annotations

import io
import time
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import zmq

from streamqt.checks import as_array, real_number
from streamqt.errors import InputError
from streamqt.stream.wire import limits
from streamqt.stream.wire.messages import Fields, Source, pack, unpack_arrays
from streamqt.stream.wire.sockets import CONTROL, Connection, Patience, ServiceError, ServiceTimeout, slice_ms

if TYPE_CHECKING:
    from streamqt.plan import Plan

_PING = pack({"command": "ping"})
# Carried out twice, these would strike what came in between.
_ONCE_ONLY = ("reset", "stop")


class Client(Connection):
    """The control socket. Calls raise ServiceError if refused, and ServiceTimeout after `timeout_s`.

    The client stays usable after either. A request that timed out may still have been carried out.
    A call waits for a service that is starting, and is made again if the service restarts under it.
    """

    def __init__(
        self, endpoint: str = CONTROL, timeout_s: float = 5.0, *, key: str | Path | None = None
    ) -> None:
        self.timeout_s = real_number(timeout_s, "timeout_s", positive=True)
        super().__init__(endpoint, key, zmq.REQ, {})
        self._ready = False

    def _exchange(self, request: bytes, patience: Patience) -> Fields | None:
        """The reply; None if the time is up, or the service went away with the request."""
        answer = None
        try:
            self._socket.send(request)
            while not (self._socket.poll(slice_ms(patience.deadline)) or self._watch() or patience.spent()):
                pass
            if self._socket.poll(0):
                answer = self._socket.recv()
        finally:
            if answer is None:
                self._ready = False
                self._reconnect()
        return None if answer is None else unpack_arrays(answer)

    def _await_service(self, patience: Patience) -> None:
        """Return once the service is ready, or the time is up."""
        while not self._ready:
            reply = self._exchange(_PING, patience)
            self._ready = reply is not None and reply.get("state") != "starting"
            if starting := reply is not None and not self._ready:
                time.sleep(0.05)
            if patience.spent(starting):
                return

    def _request(
        self, command: str, patience_s: float = 0.0, *, at_once: bool = False, **fields: Any
    ) -> Fields:
        """`at_once`: ask even a service that is starting."""
        request = pack({"command": command, **fields})
        if len(request) > limits.FRAME_BYTES:
            raise InputError(
                f"the request has {len(request):,} bytes, past the limit of {limits.FRAME_BYTES:,}"
            )
        if self._watch():
            self._ready = False
            self._reconnect()
        patience, reply = Patience(self.endpoint, self.timeout_s + patience_s), None
        while reply is None:
            if not at_once:
                self._await_service(patience)
            if self._ready or at_once:
                reply = self._exchange(request, patience)
            if reply is None and patience.spent():
                raise self._silence(f"no answer to {command} from", self.timeout_s + patience_s)
            if reply is None and command in _ONCE_ONLY:
                raise ServiceTimeout(f"the service at {self.endpoint} went away before it answered {command}")
            if reply is None and command == "wait":
                left_s = max(patience.deadline - time.perf_counter() - self.timeout_s, 0)
                request = pack({"command": command, **fields, "timeout_s": left_s})
        if not reply.pop("ok", False):
            raise (ServiceTimeout if reply.get("timeout") else ServiceError)(reply.get("error"))
        del reply["v"]
        return reply

    def ping(self, *, wait: bool = True) -> dict[str, Any]:
        """The service's instance id, version and state. With `wait=False`, the state may be "starting"."""
        return self._request("ping", at_once=not wait)

    def status(self) -> dict[str, Any]:
        """Counters and settings."""
        return self._request("status")

    def latest(self, topic: str = "physical", *, final: bool = False) -> dict[str, Any] | None:
        """The newest "physical", "linear" or "process" estimate, or that of a finished shot; else None."""
        return self._request("latest", topic=topic, final=final)["estimate"]

    def wait(
        self,
        shot: int,
        source: Source | None = None,
        timeout_s: float | None = None,
        *,
        topic: str = "physical",
    ) -> dict[str, Any]:
        """A shot's final physical estimate, once it exists. `source` defaults to the one that sent last.

        topic: with "process", the newest estimate of the gate, once that has the shot.
        """
        wait_s = self.timeout_s if timeout_s is None else real_number(timeout_s, "timeout_s")
        return self._request("wait", wait_s, shot=shot, source=source, timeout_s=wait_s, topic=topic)[
            "estimate"
        ]

    def reset(self) -> None:
        """Forget the accumulated shots, of every pool and of a gate."""
        self._request("reset")

    def set_target(self, target: Any) -> None:
        """Compare estimates with a named state, a ket or a density matrix; None for no target."""
        self._request("set_target", target=target if isinstance(target, str | None) else as_array(target))

    def set_mode(self, mode: str, forgetting: float | None = None, *, group_by: str | None = "") -> None:
        """Choose "single", "accumulate", "average", or "forget" with the weight that earlier shots keep.

        group_by: the tag for each of whose values there is a pool, or None for one pool. By default it stays.
        """
        grouping: Fields = {} if group_by == "" else {"group_by": group_by}
        self._request("set_mode", mode=mode, forgetting=forgetting, **grouping)

    def set_threshold(self, threshold: float | None, confidence: float | None = None) -> None:
        """Ask for verdicts on whether the fidelity is above `threshold`; None for no verdicts."""
        self._request("set_threshold", threshold=threshold, confidence=confidence)

    def set_precision(self, precision: float | None) -> None:
        """Ask for a verdict once the fidelity's half-interval (else the expected error) is this small."""
        self._request("set_threshold", precision=precision)

    def set_method(self, method: str) -> None:
        """Choose the physical estimate, by a `method` of `Estimator.physical`."""
        self._request("set_method", method=method)

    def set_sigma(self, sigma: float | None) -> None:
        """Set the noise on samples that do not state their own; None estimates it."""
        self._request("set_sigma", sigma=sigma)

    def set_watch(self, observables: Mapping[str, Any] | Iterable[str]) -> None:
        """Watch {name: Hermitian matrix}, or the plan's observables of these names."""
        if not isinstance(observables, Mapping):
            observables = dict.fromkeys([observables] if isinstance(observables, str) else observables)
        watch = {name: None if item is None else as_array(item, name) for name, item in observables.items()}
        self._request("set_watch", watch=watch)

    def set_plan(self, plan: Plan, name: str | None = None) -> None:
        """Use this plan from the next shot on. Allows the service a further minute to factorise it.

        name: of the plan to replace, if the service has several.
        """
        file = io.BytesIO()
        plan.save(file)
        self.ping()
        self._request("set_plan", 60.0, plan=file.getvalue(), name=name)

    def stop(self) -> None:
        """Have the service finish its queued solves and exit."""
        self._request("stop", at_once=True)
