"""The search: random draws, then gradient descent on a surrogate. The full model judges every candidate."""

from __future__ import annotations

import math
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize

from streamqt.atoms.light_shift import LightShift
from streamqt.atoms.rf_microwave import RfMicrowave
from streamqt.checks import real_number, whole_number
from streamqt.design.controls import LightShiftControls, RfControls
from streamqt.design.surrogate import Surrogate, decay_envelope
from streamqt.dynamics.propagation import Progress, share
from streamqt.dynamics.superoperators import bandwidth
from streamqt.errors import InputError, StreamqtWarning

Model = RfMicrowave | LightShift
Controls = RfControls | LightShiftControls

# The estimator's threshold for an unmeasured direction. As a ridge, it keeps the costs finite.
_RCOND = 1e-10
_MAX_PHASES = 2500
_MAX_ELEMENTS = 5_000_000


class Merit(NamedTuple):
    """How well a plan measures, with C the covariance of the linear estimate for white noise of σ = 1.

    trace: Tr C, the mean squared Hilbert–Schmidt error. entropy: ½ ln det C per direction, in nats.
    Both are infinite unless `rank` is d² − 1.
    """

    trace: float
    entropy: float
    rank: int


@dataclass(frozen=True)
class Design:
    """A designed `experiment`, its `merit`, and the merits of the random `draws`, all on the full model.

    `timed_out` says that the time limit cut the search short, so that another run may end elsewhere.
    """

    experiment: Model
    criterion: str
    merit: Merit
    draws: tuple[Merit, ...]
    iterations: int
    timed_out: bool

    @property
    def median(self) -> Merit:
        """The median of each figure over the random draws."""
        trace, entropy, rank = np.median(self.draws, axis=0)
        return Merit(float(trace), float(entropy), int(rank))


class _Candidate(NamedTuple):
    cost: float
    merit: Merit
    model: Model
    rows: np.ndarray


def _filter_before_noise(model: Model) -> Callable[[np.ndarray], np.ndarray]:
    """A filter costs information only when the noise enters after it."""
    if model.detector.noise_filtered:
        return lambda rows: rows
    return lambda rows: model.detector.filter(rows, model.sample_rate_hz)


def _judge(model: Model, criterion: str, progress: Progress | None = None) -> _Candidate:
    rows = model.plan(progress).coordinates[model.grid.first :, :-1]
    seen = _filter_before_noise(model)(rows)
    values = np.linalg.eigvalsh(seen.T @ seen)
    floor = _RCOND * values[-1]
    variances = 1 / values.clip(floor)
    figures = {"trace": float(variances.sum()), "entropy": float(np.log(variances).mean() / 2)}
    rank = int((values > floor).sum())
    merit = Merit(rank=rank, **figures) if rank == len(values) else Merit(math.inf, math.inf, rank)
    return _Candidate(figures[criterion], merit, model, rows)


def surrogate_cost(
    controls: Controls, model: Model, rows: np.ndarray, criterion: str
) -> Callable[[np.ndarray], tuple[float, np.ndarray]]:
    """vector ↦ (ln Tr C or the entropy, its gradient), given the traceless `rows` of the model's plan."""
    times, size = model.times_s[model.grid.first :], model.dim**2 - 1
    # The information is a time integral, so samples well past the signal's bandwidth add only work.
    hamiltonians, _ = controls.hamiltonians(controls.vector(model))  # type: ignore[arg-type]
    spare = 2 * np.pi * model.sample_rate_hz / max(3 * bandwidth(hamiltonians).max(), 1e-30)
    stride = max(1, int(min(spare, len(times) / (3 * size)))) if model.detector.noise_filtered else 1
    envelope = math.sqrt(stride) * decay_envelope(rows, times, model.observable())[::stride]
    surrogate = Surrogate(controls.edges, times[::stride], envelope, model.observable())
    ridge = _RCOND * np.linalg.norm(rows, 2) ** 2 * np.eye(size)
    filtered = _filter_before_noise(model)

    def cost(vector: np.ndarray) -> tuple[float, np.ndarray]:
        hamiltonians, to_vector = controls.hamiltonians(vector)
        rows, to_hamiltonians = surrogate.rows(hamiltonians)
        rows = filtered(rows)
        information = rows.T @ rows + ridge
        covariance = np.linalg.inv(information)
        if criterion == "trace":
            value, slope = np.log(covariance.trace()), -2 * covariance @ covariance / covariance.trace()
        else:
            value, slope = -np.linalg.slogdet(information)[1] / (2 * size), -covariance / size
        # The adjoint of a causal filter is the same filter, run backwards in time.
        return float(value), to_vector(to_hamiltonians(filtered((rows @ slope)[::-1])[::-1]))

    return cost


def _controls(model: Model) -> Controls:
    measured, needed = model.samples - model.grid.first, model.dim**2 - 1
    if measured < needed:
        raise InputError(
            f"no waveform can measure {needed} directions with {measured} samples: raise duration_s or "
            "sample_rate_hz"
        )
    phases = sum(len(value) for key, value in model.to_dict().items() if key.startswith("phi"))
    steps = model.grid.end_s / model.drive().step_s if isinstance(model, LightShift) else 0
    if phases > _MAX_PHASES or max(measured, steps) * model.dim**2 > _MAX_ELEMENTS:
        raise InputError(
            f"a design can have at most {_MAX_PHASES:,} phases and {_MAX_ELEMENTS // model.dim**2:,} time "
            f"steps, but this has {phases:,} and {int(max(measured, steps)):,}: lower duration_s or "
            "sample_rate_hz"
        )
    return RfControls(model) if isinstance(model, RfMicrowave) else LightShiftControls(model)


def design_waveform(
    experiment: Model,
    *,
    criterion: str | None = None,
    draws: int = 15,
    iterations: int = 1000,
    seed: int = 0,
    time_limit_s: float = 270.0,
    progress: Progress | None = None,
) -> Design:
    """Choose the phases of an experiment; its other settings stay as they are.

    The best of its own waveform and `draws` random ones starts at most `iterations` steps of L-BFGS. With
    `iterations=0` this is the paper's choice among random draws. It never ends worse than it starts.

    criterion: "trace" minimises Tr C, the default for RfMicrowave; "entropy" minimises ln det C, as the
        paper does for LightShift, where it is the default.
    time_limit_s: a backstop. The given waveform and one draw are judged however long they take.
    """
    began = time.monotonic()
    if not isinstance(experiment, RfMicrowave | LightShift):
        raise InputError(
            f"experiment must be an RfMicrowave or a LightShift, got {type(experiment).__name__}"
        )
    criterion = criterion or ("trace" if isinstance(experiment, RfMicrowave) else "entropy")
    if criterion not in ("trace", "entropy"):
        raise InputError(f'criterion must be "trace" or "entropy", got {criterion!r}')
    if whole_number(draws, "draws") < 1:
        raise InputError("draws must be at least 1")
    stages = 2 if whole_number(iterations, "iterations") else 1
    time_limit_s = real_number(time_limit_s, "time_limit_s", positive=True)
    controls, rng = _controls(experiment), np.random.default_rng(whole_number(seed, "seed"))

    drawing = share(progress, 0, stages)
    best, merits, timed_out = _judge(experiment, criterion, share(drawing, 0, draws + 1)), [], False
    for index in range(1, draws + 1):
        drawn = _judge(controls.model(controls.draw(rng)), criterion, share(drawing, index, draws + 1))
        merits.append(drawn.merit)
        best = min(best, drawn, key=lambda candidate: candidate.cost)
        judging_s = (time.monotonic() - began) / (index + 1)
        if index < draws and judging_s * (index + 2) > time_limit_s / (2 * stages - 1):
            timed_out = True
            break

    steps = 0

    def after_step(_: Any) -> None:
        nonlocal steps, timed_out
        steps += 1
        if progress is not None:
            progress(0.5 + 0.49 * steps / iterations)
        if steps < iterations and time.monotonic() - began + judging_s > time_limit_s:
            timed_out = True
            raise StopIteration

    if iterations:
        found = minimize(
            surrogate_cost(controls, best.model, best.rows, criterion),
            controls.vector(best.model),  # type: ignore[arg-type]
            jac=True,
            method="L-BFGS-B",
            bounds=controls.bounds,
            callback=after_step,
            options={"maxiter": iterations, "maxfun": 20 * iterations, "maxcor": 50},
        )
        best = min(best, _judge(controls.model(found.x), criterion), key=lambda candidate: candidate.cost)
    if progress is not None:
        progress(1.0)
    if math.isinf(best.merit.trace):
        warnings.warn(
            f"the best waveform measures only {best.merit.rank} of {experiment.dim**2 - 1} directions: the "
            "record is too short, or a control field is off",
            StreamqtWarning,
            stacklevel=2,
        )
    return Design(best.model, criterion, best.merit, tuple(merits), steps, timed_out)
