"""What a real apparatus adds to a model, and what a calibration has learnt of it.

A *term* is a number that the ideal model takes to be zero, and that a fit treats like any other setting:

- `bias_offset_hz.t2` is the coefficient of the second Legendre polynomial of time in that field, and
  `gain.t1` that of the first in the detector's gain, as a share of it;
- `bias_offset_hz.variance` is the variance of that field over the atoms, in which a signal is nearly linear;
- `bias_offset_hz*rf_hz.covariance` is how two fields vary together over the atoms;
- `level_3_hz` multiplies a constant operator that no setting has.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from streamqt.checks import as_array, nearest_key, real_number
from streamqt.errors import InputError, StreamqtWarning
from streamqt.labels import printable

Values = Mapping[str, float]

GAIN = "gain"
DETECTOR_KEYS = ("detector.gain", "detector.offset")
PREPARATION = "preparation_error"
# What has errors besides settings and terms. The last is the rms share of the signal that a model misses.
ERROR_KEYS = (*DETECTOR_KEYS, PREPARATION, "signal")
_GAIN_DROOP = 0.02


class Term(NamedTuple):
    """kind: "offset", "varies" (within a shot, as the polynomial of this `order`) or "spread" (a variance).

    width, drift: the rms to expect before any record is seen, of the part that all shots share and of each
        shot's own. A width of zero says that the model has no idea.
    along: for a spread, how far each setting moves when `setting` moves by one, if not just itself.
    pair: for a spread that is a covariance, the names of the two variances.
    """

    setting: str
    kind: str
    order: int = 0
    width: float = 0.0
    drift: float = 0.0
    low: float = -math.inf
    high: float = math.inf
    along: Values | None = None
    pair: tuple[str, ...] = ()

    @property
    def direction(self) -> Values:
        """How far each setting moves when `setting` moves by one."""
        return self.along or {self.setting: 1.0}


def slow_terms(setting: str, size: float, top: int, drifts: bool = True) -> dict[str, Term]:
    """Orders 1 to `top` of a field that wanders by about `size`. The smoother are the likelier."""
    return {
        f"{setting}.t{n}": Term(setting, "varies", n, size / (1 + n), drifts * size / (1 + n))
        for n in range(1, top + 1)
    }


def spread_term(setting: str, rms: float, along: Values | None = None) -> dict[str, Term]:
    return {f"{setting}.variance": Term(setting, "spread", width=rms**2, low=0.0, along=along)}


def covariance_terms(terms: Mapping[str, Term]) -> dict[str, Term]:
    """One for each two spreads among the terms. Two gradients across one cloud are seldom at right angles."""
    found = {}
    for pair in combinations([name for name, term in terms.items() if term.kind == "spread"], 2):
        first, second = (terms[name] for name in pair)
        both, width = f"{first.setting}*{second.setting}", math.sqrt(first.width * second.width) / 2
        found[f"{both}.covariance"] = Term(both, "spread", width=width, pair=pair)
    return found


def gain_terms() -> dict[str, Term]:
    return {name: term._replace(width=_GAIN_DROOP) for name, term in slow_terms(GAIN, 0.0, 3).items()}


def polynomial(order: Any, times_s: np.ndarray, span_s: float) -> np.ndarray:
    """The shape of a term: Legendre's polynomial over model times 0 to `span_s`, and level beyond them."""
    from scipy.special import eval_legendre

    return eval_legendre(order, np.clip(2 * times_s / span_s - 1, -1, 1))


def flattened(table: Any, name: str) -> dict[str, Any]:
    """TOML reads `gain.t1 = 0` as a table within a table."""
    if not isinstance(table, Mapping):
        raise InputError(f"{name} must be a table of numbers by setting, got {table!r:.60}")
    flat: dict[str, Any] = {}
    for key, value in table.items():
        inner = value.items() if isinstance(value, Mapping) else [(None, value)]
        flat |= {key if part is None else f"{key}.{part}": item for part, item in inner}
    return flat


def check_keys(keys: Iterable[str], name: str, known: Iterable[str]) -> None:
    known = list(known)
    for key in keys:
        if key not in known:
            raise InputError(f"unknown key {key!r:.80} in {name}; did you mean {nearest_key(key, known)!r}?")


@dataclass(frozen=True)
class Learnt:
    """The `[learnt]` table: all that a calibration knows besides settings, drifts and standard errors.

    terms: those that are not zero. The file gives a spread as its rms, `NAME.spread`.
    span_s: the time over which the polynomials run, which stays if the record is later cut shorter.
    correlated, correlation: names from `uncertainty`, and the rows of their errors' correlation matrix.
    preparation_error: the share of the calibration's atoms that were not in the stated state.
    """

    terms: Values = field(default_factory=dict, hash=False)
    span_s: float | None = None
    correlated: tuple[str, ...] = ()
    correlation: tuple[tuple[float, ...], ...] = ()
    preparation_error: float = 0.0
    warnings: tuple[str, ...] = ()

    @classmethod
    def from_dict(cls, table: Any, catalogue: Mapping[str, Term], span_s: float | None) -> Learnt:
        """A checked one, from a table or another. `span_s` is the default."""
        if isinstance(table, Learnt):  # Its correlations have been checked, which is the slow part.
            plain = cls.from_dict(table.without(table.correlated).to_dict(False), catalogue, span_s)
            return replace(plain, correlated=table.correlated, correlation=table.correlation)
        given = flattened(table, "learnt")
        spreads = {name.replace(".variance", ".spread"): name for name in catalogue if ".variance" in name}
        others = ["span_s", "correlated", "correlation", PREPARATION, "warnings"]
        check_keys(given, "learnt", [*spreads, *catalogue, *others])
        terms = {}
        for key in (key for key in given if key not in others):
            name, value = spreads.get(key, key), real_number(given[key], f"learnt.{key}")
            if value < catalogue[name].low or abs(value) > 1e30 or name in terms:
                raise InputError(f"learnt.{key} must be given once, below 1e30, and not negative if a spread")
            terms[name] = value**2 if key in spreads else value
        terms = {name: terms[name] for name in catalogue if terms.get(name)}
        if sum(abs(value) for name, value in terms.items() if catalogue[name].setting == GAIN) >= 1:
            raise InputError("the gain's terms in learnt are shares of it (2 % is 0.02), below 1 in all")
        if "span_s" in given:
            span_s = real_number(given["span_s"], "learnt.span_s", positive=True)
        if not any(catalogue[name].kind == "varies" for name in terms):
            span_s = None
        impure = real_number(given.get(PREPARATION, 0.0), f"learnt.{PREPARATION}")
        if not 0 <= impure < 1:
            raise InputError(f"learnt.{PREPARATION} is a share (1 % is 0.01) from 0 to 1, got {impure:g}")
        names = _texts(given.get("correlated", ()), "correlated")
        matrix = _correlation(given.get("correlation", ()), names)
        return cls(terms, span_s, names, matrix, impure, _texts(given.get("warnings", ()), "warnings"))

    def correlating(self, names: Sequence[str], covariance: np.ndarray) -> Learnt:
        """With the correlations of this covariance, for those of the names that have any."""
        errors = np.sqrt(covariance.diagonal())
        if not np.isfinite(covariance).all():
            raise InputError("a calibration's covariance must be finite")
        matrix = (covariance + covariance.T) / 2 / np.outer(*[np.where(errors > 0, errors, 1.0)] * 2)
        np.fill_diagonal(matrix, 1.0)
        whole = replace(self, correlated=tuple(names), correlation=_correlation(matrix.round(10), names))
        return whole.without(
            {name for name, row in zip(names, whole.correlation, strict=True) if row.count(0) == len(row) - 1}
        )

    def without(self, names: Collection[str]) -> Learnt:
        """With no correlations for these names."""
        kept = [k for k, name in enumerate(self.correlated) if name not in names]
        if len(kept) == len(self.correlated):
            return self
        rows = tuple(tuple(self.correlation[j][k] for k in kept) for j in kept)
        return replace(self, correlated=tuple(self.correlated[k] for k in kept), correlation=rows)

    def to_dict(self, rms: bool = True) -> dict[str, Any]:
        """Plain data, with nothing that is at its default. With `rms`, spreads are not given as variances."""
        table: dict[str, Any] = {"span_s": self.span_s}
        for name, value in self.terms.items():
            rooted = rms and name.endswith(".variance")
            table |= {name.replace(".variance", ".spread"): math.sqrt(value)} if rooted else {name: value}
        table |= {PREPARATION: self.preparation_error, "warnings": list(self.warnings)}
        table |= {"correlated": list(self.correlated), "correlation": list(map(list, self.correlation))}
        return {key: value for key, value in table.items() if value}


def repeat_warnings(source: object, saved: Any) -> None:
    """What was doubtful about a calibration stays so for whoever opens it."""
    for text in _texts(saved, "warnings"):
        warnings.warn(f"{source} was calibrated with a warning: {text}", StreamqtWarning, stacklevel=3)


def _texts(value: Any, key: str) -> tuple[str, ...]:
    if not isinstance(value, list | tuple) or not all(isinstance(each, str) for each in value):
        raise InputError(f"learnt.{key} must be a list of texts, got {value!r:.60}")
    return tuple(printable(each, 2000) for each in value)


def _correlation(value: Any, names: Sequence[str]) -> tuple[tuple[float, ...], ...]:
    matrix = as_array(value, "learnt.correlation")
    if not (names or matrix.size):
        return ()
    if (
        matrix.shape != (len(set(names)),) * 2
        or len(matrix) != len(names)
        or matrix.dtype.kind == "c"
        or not np.allclose(matrix, matrix.T)
        or not np.allclose(matrix.diagonal(), 1)
        or np.linalg.eigvalsh(matrix)[0] < -1e-6
    ):
        raise InputError(
            f"learnt.correlation must have a row for each of the {len(names)} names in learnt.correlated, "
            "and be symmetric and positive with ones on its diagonal; or leave out both"
        )
    return tuple(map(tuple, matrix.astype(float).tolist()))
