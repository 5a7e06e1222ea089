"""A tracker's fit of one shot as a journal record, so that a replay needs neither the model nor the fit."""

from __future__ import annotations

import io
from typing import Any

import numpy as np

from streamqt.estimation.goodness.misfit import Examination, Finding
from streamqt.estimation.tracked import TrackedShot
from streamqt.stream.engine.looks import Fit
from streamqt.stream.wire.messages import Fields, Key, pack


def arrays_to_bytes(arrays: dict[str, Any]) -> bytes:
    file = io.BytesIO()
    np.savez(file, **arrays)
    return file.getvalue()


def arrays_from_bytes(saved: bytes) -> dict[str, np.ndarray]:
    with np.load(io.BytesIO(saved), allow_pickle=False) as arrays:
        return dict(arrays)


def to_record(key: Key, fit: Fit | None) -> bytes:
    """Without a fit, the record says that the shot was given up."""
    fields: Fields = {"source": key[0], "shot": key[1]}
    if fit is not None:
        fields |= {"fit": arrays_to_bytes(fit.shot.to_arrays()), "examination": fit.examination[:5]}
    return pack(fields)


def from_record(fields: Fields) -> Fit | None:
    if "fit" not in fields:
        return None
    finding, *rest = fields["examination"]
    return Fit(
        TrackedShot.from_arrays(arrays_from_bytes(fields["fit"])), Examination(Finding(*finding), *rest)
    )
