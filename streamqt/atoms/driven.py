"""An experiment as the dynamics see it: a master equation at trial values, with the fields that it lacks."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np

from streamqt.dynamics.propagation import Progress, Propagated
from streamqt.dynamics.stepping import System
from streamqt.dynamics.tables import Roles, Values
from streamqt.errors import InputError

# In Hz: a change that is large but plausible, for a field that is no setting.
_WIDTH_HZ = 2e3


class DrivenAtoms:
    """The `Driven` of an `Experiment`, which is typed loosely because its module imports this one."""

    def __init__(self, model: Any) -> None:
        self._model, self.grid = model, model.grid
        self._keys, self._strays = list(model.setting_widths()), model.stray_operators()

    @property
    def roles(self) -> Roles:
        model = self._model
        return Roles(
            widths=model.setting_widths() | dict.fromkeys(self._strays, _WIDTH_HZ),
            linear=(*model.linear, *self._strays),
            retiming=model.retiming,
            power="scattering_rate_hz",
            origin="time_origin_s",
            mixing=True,
            ripple_s=model.ripple_s,
            rippling=model.rippling,
        )

    def details(self) -> dict[str, Any]:
        model = self._model
        named = {"experiment": model.to_dict(), "observables": model.observables()}
        return {"labels": model.labels, "detector": model.detector, **named}

    def _at(self, values: Values, model: Any = None) -> Any:
        return (model or self._model).at({key: values[key] for key in self._keys})

    def system_at(self, values: Values) -> System:
        model = self._model
        if model.drawn and values["time_origin_s"] > model.time_origin_s:
            with suppress(InputError):  # A later record draws more phases. Given ones hold their last.
                model = model.changed(time_origin_s=values["time_origin_s"])
        strays = sum(values.get(name, 0.0) * operator for name, (operator, _) in self._strays.items())
        return self._at(values, model).system().plus(2 * np.pi * strays)

    def observable_at(self, values: Values) -> np.ndarray:
        return self._at(values).observable()

    def classes_at(self, values: Values, share: float) -> list[tuple[float, Values]]:
        return self._at(values).classes(share)

    def propagate_at(
        self, values: Values, columns: np.ndarray, snapshots: np.ndarray, progress: Progress | None
    ) -> Propagated:
        return self._at(values).propagate(columns, snapshots, progress)
