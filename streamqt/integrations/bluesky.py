"""The service as a Bluesky detector."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from streamqt.errors import InputError
from streamqt.integrations.results import NextShot, blank_columns, columns, recorded_tags
from streamqt.stream import Client
from streamqt.stream.wire.sockets import CONTROL

__all__ = ["Tomography"]

_DTYPES = {bool: "boolean", int: "integer", float: "number", str: "string", np.ndarray: "array"}
_SETTINGS = ("mode", "method", "target_name")


def _parts(rho: np.ndarray) -> dict[str, np.ndarray]:
    """Event documents have no complex type."""
    return {"rho_real": rho.real, "rho_imag": rho.imag}


class _Status:
    """Bluesky's status protocol over a future."""

    def __init__(self, future: Future[None]) -> None:
        self._future = future

    def add_callback(self, callback: Callable[[_Status], None]) -> None:
        self._future.add_done_callback(lambda _: callback(self))

    def exception(self, timeout: float | None = 0.0) -> BaseException | None:
        return self._future.exception(timeout)

    @property
    def done(self) -> bool:
        return self._future.done()

    @property
    def success(self) -> bool:
        return self.done and self.exception() is None


class Tomography:
    """Triggerable and readable: each trigger waits for a new shot, and `read` gives its estimate.

    `control` is the service's control endpoint. `fire`, if given, is called at each trigger to run the
    shot. `key` is the path of a CURVE client key. `tags` names the numeric tags that get a field each.
    """

    parent = None

    def __init__(
        self,
        name: str,
        control: str = CONTROL,
        *,
        fire: Callable[[], object] | None = None,
        timeout_s: float = 30.0,
        key: str | Path | None = None,
        tags: Iterable[str] | None = None,
    ) -> None:
        self.name = name
        self.hints = {
            "fields": [f"{name}_{field}" for field in ("fidelity_linear", "fidelity_stderr", "fidelity")]
        }
        self._control = control
        self._fire, self._tags = fire, tags
        self._timeout_s = timeout_s
        self._client = Client(control, key=key)
        # One thread makes every request, since a ZeroMQ socket cannot be shared.
        self._worker = ThreadPoolExecutor(1, thread_name_prefix=name)
        self._readings: dict[str, Any] | None = None

    def trigger(self) -> _Status:
        # Marked before returning: the plan's next message may be the one that starts the shot.
        shot = self._worker.submit(self._begin).result()
        return _Status(self._worker.submit(self._measure, shot))

    def _begin(self) -> NextShot:
        self._readings = None
        return NextShot(self._client)

    def _measure(self, shot: NextShot) -> None:
        if self._fire is not None:
            self._fire()
        estimate = shot.wait(self._timeout_s)
        # An event must have exactly the keys that were described, whatever this shot was fitted with.
        tags = recorded_tags(shot.status, self._tags)
        found = columns(estimate, tags)
        row = {name: found.get(name, blank) for name, blank in blank_columns(shot.status, tags).items()}
        self._readings = self._as_readings(row | _parts(estimate["rho"]), estimate["time"])

    def _as_readings(self, row: dict[str, Any], timestamp: float) -> dict[str, Any]:
        return {f"{self.name}_{key}": {"value": value, "timestamp": timestamp} for key, value in row.items()}

    def _as_keys(self, readings: dict[str, Any]) -> dict[str, Any]:
        return {
            key: {
                "source": f"streamqt:{self._control}",
                "dtype": _DTYPES[type(reading["value"])],
                "shape": list(np.shape(reading["value"])),
            }
            for key, reading in readings.items()
        }

    def read(self) -> dict[str, Any]:
        if self._readings is None:
            raise InputError(f"{self.name} holds no shot: trigger it, and wait, before reading")
        return dict(self._readings)

    def describe(self) -> dict[str, Any]:
        """From the service's settings, so that it needs no shot."""
        status = self._worker.submit(self._client.status).result()
        rho = np.zeros((status["dim"] or 0,) * 2)
        row = blank_columns(status, recorded_tags(status, self._tags))
        return self._as_keys(self._as_readings(row | _parts(rho), 0.0))

    def read_configuration(self) -> dict[str, Any]:
        status = self._worker.submit(self._client.status).result()
        row = {name: status[name] or "" for name in _SETTINGS}
        row["plan"] = status["plan"]["fingerprint"] if status["plan"] else ""
        return self._as_readings(row, time.time())

    def describe_configuration(self) -> dict[str, Any]:
        return self._as_keys(self.read_configuration())

    def close(self) -> None:
        self._worker.shutdown()
        self._client.close()
