"""Records that are not quite the model: how often a shot is flagged, and how often it is wrong unflagged."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from streamqt import Detector, Estimator, Plan
from streamqt.cesium import RfMicrowave
from streamqt.estimation.evidence import Evidence
from streamqt.estimation.goodness.quality import assess, carried
from streamqt.simulation import noise_sigma
from streamqt.states import named_state

SHOTS = 1000
TARGET = named_state("paper", 16)
STATE = 0.95 * TARGET + 0.05 * np.eye(16) / 16
TRUTH = float(np.vdot(TARGET, STATE).real)
Rng = np.random.Generator


class Case(NamedTuple):
    """`spoil(signal, noise, rng)` gives the record, all in units of σ. `stated` is the σ that is given."""

    name: str
    spoil: Callable[[np.ndarray, np.ndarray, Rng], np.ndarray]
    declared: Detector = Detector()
    stated: float = 1.0
    duration_s: float = 2e-3


def _coloured(a: float) -> Callable[..., np.ndarray]:
    return lambda s, n, rng: s + lfilter([(1 - a * a) ** 0.5], [1, -a], n, zi=[a * rng.normal()])[0]


def _hum(hertz: float, height: float) -> Callable[..., np.ndarray]:
    return lambda s, n, rng: (
        s + n + height * np.cos(2e-6 * np.pi * hertz * np.arange(len(s)) + rng.uniform(0, 7))
    )


def _glitch(height: float) -> Callable[..., np.ndarray]:
    return lambda s, n, rng: s + n + height * (np.arange(len(s)) == rng.integers(len(s)))


def _rounded(step: float) -> Callable[..., np.ndarray]:
    return lambda s, n, rng: step * np.round((s + n) / step)


def _clipped(s: np.ndarray, n: np.ndarray, rng: Rng) -> np.ndarray:
    return np.clip(s + n, -180, 180)


def _scattered(s: np.ndarray, n: np.ndarray, rng: Rng) -> np.ndarray:
    return rng.normal(1, 0.05) * s + n


CASES = [
    Case("none", lambda s, n, rng: s + n),
    Case("noise correlated by 0.1", _coloured(0.1)),
    Case("noise correlated by 0.8", _coloured(0.8)),
    Case("the same, with `noise_ar`", _coloured(0.8), Detector(noise_ar=[0.8])),
    Case("σ stated 10 % too small", lambda s, n, rng: s + n, stated=0.9),
    Case("σ stated 3 times too large", lambda s, n, rng: s + n, stated=3),
    Case("one glitch of 5 σ", _glitch(5)),
    Case("one glitch of 10 σ", _glitch(10)),
    Case("one over-range code", _glitch(1e30)),
    Case("hum of 0.2 σ at 50 Hz", _hum(50, 0.2)),
    Case("hum of 5 σ at 50 Hz", _hum(50, 5)),
    Case("the same, with `interference_hz`", _hum(50, 5), Detector(interference_hz=[50])),
    Case("a line of 0.3 σ at 20 kHz", _hum(2e4, 0.3)),
    Case("a line of 2 σ at 20 kHz", _hum(2e4, 2)),
    Case("the same, with `interference_hz`", _hum(2e4, 2), Detector(interference_hz=[2e4])),
    Case("digitiser steps of σ", _rounded(1)),
    Case("digitiser steps of 6 σ", _rounded(6)),
    Case("clipped at 1.8 times the rms", _clipped),
    Case("the same, with `clip`", _clipped, Detector(clip=(-180, 180))),
    Case("10 % fewer atoms, 6 ms", lambda s, n, rng: 0.9 * s + n, duration_s=6e-3),
    Case("10 % fewer atoms, 2 ms", lambda s, n, rng: 0.9 * s + n),
    Case("atom number scattered by 5 %, with `gain_spread`, 2 ms", _scattered, Detector(gain_spread=0.05)),
    Case("the same, 6 ms", _scattered, Detector(gain_spread=0.05), duration_s=6e-3),
]


def _evidence(plan: Plan, values: np.ndarray, sigma: float | None) -> tuple[Evidence, Estimator]:
    estimator = Estimator(plan, sigma)
    estimator.update(values)
    return estimator.evidence(), estimator


def _cells(outcomes: list[tuple[bool, bool]]) -> list[str]:
    flagged, covered = np.array(outcomes).T
    return [f"{100 * share.mean():.1f}" for share in (flagged, covered, ~flagged & ~covered)]


def _outcome(evidence: Evidence, truth: float, **details: object) -> tuple[bool, bool, float]:
    linear = evidence.linear()
    found = assess(linear, **details)
    low, high = linear.widened(found.widening).expectation(TARGET).interval()
    return bool(found.doubts), low <= truth <= high, found.harm


def _in_sigmas(duration_s: float) -> Plan:
    plan = RfMicrowave(seed=1, duration_s=duration_s).plan()
    return plan.with_detector(Detector(gain=1 / noise_sigma(plan, STATE, 100)))


def _pooled(plan: Plan, sigma: float | None, forgetting: float, kept: float, rng: Rng) -> tuple[bool, bool]:
    """The sixth shot of a pool, whose state has `kept` of the earlier ones'. The truth is that shot's."""
    last = kept * STATE + (1 - kept) * np.diag(np.eye(16)[-1])
    pool, taint = None, 0.0
    for state in [*[STATE] * 5, last]:
        shot = _evidence(plan, plan.readout(state) + rng.normal(size=len(plan)), sigma)[0]
        both, truth = shot if pool is None else pool + shot, float(np.vdot(TARGET, state).real)
        flagged, covered, harm = _outcome(both, truth, shot=shot, earlier=pool, taint=taint, along=TARGET)
        pool, taint = both.discounted(forgetting), carried(taint, harm, forgetting)
    return flagged, covered


def imperfect(_: Plan) -> Iterator[list[str]]:
    heads = ("flagged", "covered", "missed unflagged")
    yield [
        "Fault",
        *(
            f"σ {kind}: {head}" if head == heads[0] else head
            for kind in ("given", "estimated")
            for head in heads
        ),
    ]
    plans = {duration_s: _in_sigmas(duration_s) for duration_s in {case.duration_s for case in CASES}}
    for case in CASES:
        ideal, row = plans[case.duration_s], [case.name]
        plan, signal = (
            ideal.with_detector(replace(case.declared, gain=ideal.detector.gain)),
            ideal.readout(STATE),
        )
        for sigma in (case.stated, None):
            rng, outcomes = np.random.default_rng(0), []
            for _shot in range(SHOTS):
                values = case.spoil(signal, rng.normal(size=len(signal)), rng)
                evidence, estimator = _evidence(plan, values, sigma)
                outcomes.append(_outcome(evidence, TRUTH, values=estimator.record())[:2])
            row += _cells(outcomes)
        yield row
    for name, forgetting, kept in (
        ("six shots accumulated", 1.0, 1.0),
        ("the sixth has 1 % of another state", 1.0, 0.99),
        ("the sixth has 30 % of another state", 1.0, 0.7),
        ("the same, forgetting by 0.8", 0.8, 0.7),
    ):
        rng, row = np.random.default_rng(0), [name]
        for sigma in (1.0, None):
            row += _cells([_pooled(plans[2e-3], sigma, forgetting, kept, rng) for _shot in range(SHOTS)])
        yield row
