"""How the stream is handed a tracker, and what comes back for each shot.

The stream imports no model and no fit. A result is plain numbers, so a journal replays it with neither.
"""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from streamqt.errors import InputError
from streamqt.estimation.evidence import Evidence
from streamqt.estimation.goodness.misfit import Examination
from streamqt.plan import Plan

_EVIDENCE = "evidence_"


class Fitted(NamedTuple):
    """A setting in one shot, with its standard error. A pinned one has the error that it came with."""

    value: float
    stderr: float


@dataclass(frozen=True, eq=False)
class TrackedShot:
    """One shot, fitted together with its settings.

    evidence: what the shot says of the state, with the settings marginalised. It pools with any other.
    pinned: the settings that this record cannot give, which kept their values.
    failure: why the shot could not be fitted, or None. Its evidence is then at the settings from before it.
    curve: (N,) the fitted record in volts.
    examination: the tests of the evidence, if the fit has run them already. It is not stored.
    jumped: what to say of each setting that was found far from where it was expected.
    """

    evidence: Evidence
    parameters: Mapping[str, Fitted]
    pinned: tuple[str, ...]
    failure: str | None
    curve: np.ndarray
    examination: Examination | None = None
    jumped: Mapping[str, str] = field(default_factory=dict)

    def to_arrays(self) -> dict[str, np.ndarray]:
        """Numeric arrays that `from_arrays` restores exactly. The text is a JSON object, as bytes."""
        text = {
            "names": list(self.parameters),
            "pinned": self.pinned,
            "failure": self.failure,
            "labels": self.evidence.labels,
            "jumped": dict(self.jumped),
        }
        return {
            **{_EVIDENCE + key: array for key, array in self.evidence.to_arrays().items()},
            "text": np.frombuffer(json.dumps(text).encode(), np.uint8),
            "parameters": np.array(list(self.parameters.values()), float).reshape(-1, 2),
            "curve": self.curve,
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> TrackedShot:
        evidence = Evidence.from_arrays(
            {key.removeprefix(_EVIDENCE): array for key, array in arrays.items() if key.startswith(_EVIDENCE)}
        )
        try:
            text = json.loads(np.asarray(arrays["text"], np.uint8).tobytes())
            pairs = zip(text["names"], np.asarray(arrays["parameters"], float).tolist(), strict=True)
            return cls(
                evidence._replace(labels=text["labels"] and tuple(text["labels"])),
                {str(name): Fitted(*pair) for name, pair in pairs},
                tuple(map(str, text["pinned"])),
                text["failure"] and str(text["failure"]),
                np.asarray(arrays["curve"]),
                jumped={str(name): str(said) for name, said in dict(text.get("jumped", {})).items()},
            )
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"the stored fit of a shot is damaged ({error})") from None


class ShotTracker(Protocol):
    """Fits the settings of shot after shot. One thread calls its methods; any may read its properties."""

    @property
    def plan(self) -> Plan:
        """The plan at the latest settings. Its length and dimension never change."""

    @property
    def drifts(self) -> Mapping[str, float]:
        """The rms drift of each tracked setting."""

    def track(self, values: np.ndarray, sigma: float | None = None) -> TrackedShot:
        """Fit one shot: volts from sample 0 on, NaN where missing. A bad one comes back with a `failure`."""

    def prepare(self) -> None:
        """Use an idle moment to get ready for the next shot."""

    def resume(self, settings: Mapping[str, float]) -> None:
        """Go on from settings that an earlier run had reached."""

    def drift_shapes(self, rho: np.ndarray) -> np.ndarray:
        """(N, 2k) volts: how the record of ρ changes when each setting in turn rises or falls by 3 drifts."""
