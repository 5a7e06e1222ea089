"""How the errors of a plan's calibration move the estimates that are made with it.

The service knows a plan and no model, so the plan itself must carry this. It takes a pass over the operators
for each error, which most plans are never asked for, so it is worked out on first use.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from streamqt.errors import InputError


class Response(NamedTuple):
    """For each independent error, at one standard error.

    maps: (k, d², d²), from a state's coordinates to the shift of their estimate. The last row, where the
        trace cannot shift, is the pull on it that remains, over Tr J.
    leftover: the most that the errors add to the residual sum of squares, over Tr J.
    lacking: the rms share of the signal that the model lacks, for `Evidence.with_floor`.
    """

    maps: np.ndarray
    leftover: float
    lacking: float = 0.0


class Sensitivity:
    """names: of the independent errors, as in `estimation.budget`."""

    def __init__(self, names: tuple[str, ...], work_out: Callable[[], Response]) -> None:
        self.names, self._work_out = names, work_out

    @cached_property
    def response(self) -> Response:
        return self._work_out()

    @classmethod
    def stored(cls, names: Any, maps: np.ndarray, leftover: Any, lacking: Any, size: int) -> Sensitivity:
        response = Response(maps.astype(np.float32, copy=False), float(leftover), float(lacking))
        if maps.shape != (len(names), size, size) or not (
            np.isfinite(maps).all() and response.leftover >= 0 <= response.lacking
        ):
            raise InputError("its calibration's errors have the wrong shape, or are not finite")
        return cls(tuple(map(str, names)), lambda: response)

    def __reduce__(self) -> tuple[Any, ...]:
        # Another process cannot run the model.
        return Sensitivity.stored, (self.names, *self.response, self.response.maps.shape[-1])
