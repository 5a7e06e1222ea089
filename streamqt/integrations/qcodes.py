"""The service as a QCoDeS instrument."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np

from streamqt.errors import InputError, require
from streamqt.integrations.results import COUNTS, FIGURES, NextShot, blank_columns, columns, recorded_tags
from streamqt.stream import Client
from streamqt.stream.wire.sockets import CONTROL

require("qcodes", "qcodes")

from qcodes.instrument import Instrument  # noqa: E402
from qcodes.parameters import MultiParameter, ParameterWithSetpoints  # noqa: E402
from qcodes.validators import Arrays  # noqa: E402

__all__ = ["Tomography"]


class _Result(MultiParameter):
    def __init__(self, instrument: Tomography, blank: dict[str, Any]) -> None:
        self._measure = instrument.measure
        numbers = [name for name, value in blank.items() if not isinstance(value, str)]
        self._columns = list(dict.fromkeys([*FIGURES, *COUNTS, *numbers]))
        names = ["result_" + "".join(c if c.isalnum() else "_" for c in name) for name in self._columns]
        super().__init__(
            "result",
            names=names,
            labels=self._columns,
            shapes=[()] * len(names),
            setpoints=[()] * len(names),
            instrument=instrument,
            snapshot_get=False,
            docstring="Every figure of one new shot.",
        )

    def get_raw(self) -> tuple[float, ...]:
        row = self._measure()
        return tuple(float(row.get(name, np.nan)) for name in self._columns)


class Tomography(Instrument):
    """Each `get` of `fidelity`, `rho` or `result` waits for a new shot. Snapshots never do.

    `control` is the service's control endpoint. `fire`, if given, is called at each `get` to run the shot.
    `key` is the path of a CURVE client key. `tags` names the shots' numeric tags that `result` records.
    """

    def __init__(
        self,
        name: str,
        control: str = CONTROL,
        *,
        fire: Callable[[], object] | None = None,
        timeout_s: float = 30.0,
        key: str | Path | None = None,
        tags: Iterable[str] | None = None,
        **kwargs: Any,
    ) -> None:
        self.client = Client(control, key=key)
        try:
            status = self.client.status()
            super().__init__(name, **kwargs)
        except BaseException:
            self.client.close()
            raise
        self._fire = fire
        self._timeout_s = timeout_s
        self.fidelity = self.add_parameter(
            "fidelity", get_cmd=self._fidelity, label="Fidelity", snapshot_get=False
        )
        self._tags = recorded_tags(status, tags)
        self.result = _Result(self, blank_columns(status, self._tags))
        row, column = (
            self.add_parameter(
                axis,
                get_cmd=lambda: np.arange(self._dim()),
                vals=Arrays(shape=(self._dim,)),
                snapshot_value=False,
            )
            for axis in ("row", "column")
        )
        self.rho = self.add_parameter(
            "rho",
            parameter_class=ParameterWithSetpoints,
            get_cmd=lambda: self.measure()["rho"],
            label="Density matrix",
            setpoints=(row, column),
            vals=Arrays(shape=(self._dim, self._dim), valid_types=(np.complexfloating,)),
        )
        self.target = self._setting("target", "target_name", self.client.set_target)
        self.mode = self._setting("mode", "mode", self.client.set_mode)
        self.threshold = self._setting("threshold", "threshold", self.client.set_threshold)

    def _setting(self, name: str, field: str, setter: Callable[[Any], object]) -> Any:
        return self.add_parameter(name, get_cmd=lambda: self.client.status()[field], set_cmd=setter)

    def _dim(self) -> int:
        return int(self.client.status()["dim"] or 0)

    def _fidelity(self) -> float:
        if self.client.status()["target"] is None:
            raise InputError(
                f"a fidelity needs a target: set {self.name}.target, or serve with --target. For shots that "
                f"bring their own, use {self.name}.result"
            )
        return float(self.measure()["fidelity"])

    def measure(self) -> dict[str, Any]:
        """Wait for a new shot, and return its figures and `rho`."""
        shot = NextShot(self.client)
        if self._fire is not None:
            self._fire()
        estimate = shot.wait(self._timeout_s)
        return columns(estimate, self._tags) | {"rho": estimate["rho"]}

    def reset(self) -> None:
        """Forget the accumulated shots."""
        self.client.reset()

    def get_idn(self) -> dict[str, str | None]:
        reply = self.client.ping()
        return {
            "vendor": "streamqt",
            "model": "serve",
            "serial": reply["service"],
            "firmware": reply["version"],
        }

    def close(self) -> None:
        # QCoDeS strips an instrument's attributes on closing, and may close it twice.
        if hasattr(self, "client"):
            self.client.close()
        super().close()
