"""All that a set of samples says about the state, in a size that does not depend on their number."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from streamqt.checks import check_dim, real_number
from streamqt.errors import InputError
from streamqt.estimation.budget import Scatter, SecondOrder, Shared, both_orders, both_scatters, both_shared
from streamqt.estimation.estimates import LinearEstimate, PhysicalEstimate
from streamqt.estimation.gain import VaryingGain, pooled, with_gain
from streamqt.estimation.goodness.residuals import Whitened
from streamqt.estimation.gram import NEGLIGIBLE, Gram
from streamqt.estimation.methods.physical import estimate_physical
from streamqt.kernels.dense import combine

__all__ = ["Evidence"]

# Of what a model lacks, this much in rms only scales the state's own signal, as a wrong dephasing does. It
# moves a fidelity far more than the rest. The figure is from simulated caesium and rubidium (`tools.rough`).
_GAIN_LIKE = 0.15
# What `bias` misses moves a pool's fidelity by about this many times √excess, in errors of one shot. The
# figure is from simulated caesium (`tools.tracked_pools`).
_UNCORRECTED = 1.5


@lru_cache(maxsize=4)
def empty_gram(dim: int, rcond: float) -> Gram:
    return Gram(np.zeros((dim * dim, dim * dim)), rcond)


class Evidence(NamedTuple):
    """An unchanging snapshot, safe to hand to another thread: χ²(r) = square_sum − 2 b·r + rᵀJr.

    J is `weight` times the Gram matrix, so that shots of one plan share one factorisation at any σ.
    Without `noise_given`, all is weighted as if σ were 1.
    `count` is the effective number of independent samples, which forgetting, a filter and a fitted baseline
    lower. `leverage` is the share of a degree of freedom that a fitted direction uses: 1 without forgetting.
    `record` gives the samples of a single shot, on demand, for the tests of the residuals' pattern.
    `varying` is there with `gain_spread`. J and b then allow for the gain, and must be pooled by `+` alone.
    `shared` and `scatter` are the other parts of the error budget, where there are any.
    `second_order` is there with fitted settings.
    """

    gram: Gram
    weight: float
    b: np.ndarray
    square_sum: float
    samples: int
    count: float  # type: ignore[assignment]
    noise_given: bool
    labels: tuple[str, ...] | None = None
    leverage: float = 1.0
    record: Callable[[], Whitened] | None = None
    varying: VaryingGain | None = None
    shared: Shared | None = None
    scatter: Scatter | None = None
    second_order: SecondOrder | None = None

    @property
    def gain(self) -> tuple[float, float] | None:
        """With `gain_spread`, the fitted gain over the detector's, and its error. A pool's is the mean."""
        return self.varying and (self.varying.value, self.varying.stderr)

    @property
    def raw(self) -> Evidence:
        """The samples' own evidence, before any gain was fitted."""
        return self.varying.raw if self.varying else self

    @property
    def gain_precision(self) -> float:
        """1/spread² of the gain's prior. It is infinite for a gain that is fixed."""
        return self.varying.precision if self.varying else math.inf

    def linear(self) -> LinearEstimate:
        """The pseudo-inverse estimate, solved in one batch."""
        return LinearEstimate(self)

    def physical(
        self, method: str = "least-squares", solver: str = "native", warm: PhysicalEstimate | None = None
    ) -> PhysicalEstimate:
        """The physical estimate. Without `warm`, the same evidence always gives the same result."""
        if self.varying:
            return self.varying.physical(self, method, solver, warm)
        return estimate_physical(self, method, solver, warm)

    def with_floor(self, share: float) -> Evidence:
        """For one shot of a model that lacks this rms share of the signal, in a way that no shot can show."""
        if not (share and (rank := self.gram.factors.rank)):
            return self
        x = self.linear().coordinates
        power = share**2 * self.weight * float(x @ self.gram.matrix @ x)
        pull = np.append(x[:-1], 0.0) @ self.gram.matrix
        pull *= _GAIN_LIKE * math.sqrt(power * self.weight / (max(pull[:-1] @ x[:-1], 0.0) or math.inf))
        return self._replace(
            shared=both_shared(self.shared, Shared(("signal",), pull[None], 0.0, power / rank))
        )

    def floor_variances(self, directions: np.ndarray, spreads: np.ndarray) -> np.ndarray:
        """What the model lacks adds this along rows a of coordinates, whose aᵀJ⁺a are `spreads`.

        Noise is as large in a faint direction of the record as in a strong one, and a wrong state is as wrong
        in both. The faults of rough apparatus lie halfway between, so this is the geometric mean.
        """
        if not (self.shared and self.shared.floor):
            return 0 * spreads
        lengths = (directions * directions) @ np.append(np.ones(len(self.b) - 1), 0.0)
        usual = self.weight * self.gram.size / self.gram.factors.rank
        return self.shared.floor * np.sqrt(spreads.clip(0) * lengths / usual)

    @property
    def bias(self) -> np.ndarray | None:
        """What pooling has yet to take off b."""
        return self.second_order.bias if self.second_order else None

    def _less(self, pull: np.ndarray, left: SecondOrder | None) -> Evidence:
        """With this taken off b. χ² at the truth keeps its mean, which the pull's own noise would raise."""
        root = self.gram.factors.root
        change = 2 * float((root @ self.b) @ (root @ pull)) / self.weight
        return self._replace(b=self.b - pull, square_sum=self.square_sum - change, second_order=left)

    def summable(self) -> Evidence:
        """For a sum of shots: without its `bias`, and with an error for what is left of that."""
        if not (second := self.second_order) or second.bias is None:
            return self
        found = self._less(second.bias, SecondOrder(None, second.own_bias - second.bias, second.excess))
        # What is left changes the purity, in the direction in which that costs the least χ².
        root = self.gram.factors.root
        state = root @ self.b @ root
        size = float(np.linalg.norm(root @ state)) / math.sqrt(self.weight) or math.inf
        pull = state * (_UNCORRECTED * math.sqrt(second.excess) / size)
        return found._replace(shared=both_shared(self.shared, Shared(("tracking",), pull[None])))

    def unbiased(self) -> Evidence:
        """For a sum of linear estimates: without its `own_bias`."""
        if not (second := self.raw.second_order):
            return self
        return with_gain(self.raw._less(second.own_bias, None), self.gain_precision)

    def __add__(self, other: Evidence) -> Evidence:  # type: ignore[override]
        """The evidence of both sets of samples together."""
        if self.gram.dim != other.gram.dim:
            raise InputError(f"cannot pool samples of dimension {self.gram.dim} and {other.gram.dim}")
        if not (self.samples and other.samples):
            return other if other.samples else self
        if self.noise_given != other.noise_given:
            raise InputError("cannot pool samples that came with a sigma and samples that came without")
        if self.varying or other.varying:
            return pooled(self, other)
        if self.bias is not None or other.bias is not None:
            return self.summable() + other.summable()
        if self.gram is other.gram:
            gram, weight = self.gram, self.weight + other.weight
        else:
            matrix = combine(self.weight, self.gram.matrix, other.weight, other.gram.matrix)
            gram, weight = Gram(matrix, self.gram.rcond), 1.0
            gram.inherited = self.weight * self.gram.inherited + other.weight * other.gram.inherited
        count, share = self.count + other.count, self.weight * self.gram.size / (weight * gram.size or 1.0)
        return Evidence(
            gram,
            weight,
            self.b + other.b,
            self.square_sum + other.square_sum,
            self.samples + other.samples,
            count,
            self.noise_given,
            other.labels or self.labels,
            (self.leverage * self.count + other.leverage * other.count) / count if count else 1.0,
            shared=both_shared(self.shared, other.shared),
            scatter=both_scatters(self.scatter, other.scatter),
            second_order=both_orders(self.second_order, other.second_order, share),
        )

    def discounted(self, factor: float) -> Evidence:
        """The same samples with their weight multiplied by `factor`, from 0 (forget them) to 1."""
        if not 0 <= real_number(factor, "forgetting") <= 1:
            raise InputError(f"forgetting must lie between 0 and 1, got {factor}")
        if self.varying:
            return self.varying.discounted(factor)._replace(labels=self.labels)
        if self.bias is not None:
            return self.summable().discounted(factor)
        gram, weight, b = self.gram, self.weight * factor, self.b * factor
        shared = self.shared and self.shared.scaled(factor)
        if min(weight, weight * gram.size) < NEGLIGIBLE:
            gram, weight, b, shared = empty_gram(gram.dim, gram.rcond), 1.0, np.zeros_like(b), None
        return self._replace(
            gram=gram,
            weight=weight,
            b=b,
            square_sum=self.square_sum * factor,
            samples=self.samples if factor else 0,
            count=self.count * factor,
            leverage=self.leverage * factor,
            record=None,
            shared=shared,
            second_order=self.second_order and self.second_order.scaled(factor),
        )

    def to_arrays(self) -> dict[str, np.ndarray]:
        """Numeric arrays that `from_arrays` restores exactly, but for the labels."""
        arrays = dict(zip(("scatter_seen", "scatter_expected"), self.scatter or (), strict=False))
        if self.varying:
            return (
                self.varying.raw.to_arrays() | arrays | {"gain_precision": np.array(self.varying.precision)}
            )
        if shared := self.shared:
            arrays["shared_names"] = np.frombuffer("\n".join(shared.names).encode(), np.uint8)
            arrays |= {"shared_pulls": shared.pulls, "shared_scalars": np.array(shared[2:])}
        if self.second_order:
            parts = self.second_order._asdict().items()
            arrays |= {name: np.asarray(part) for name, part in parts if part is not None}
        gram = self.gram
        sums = [self.weight, self.square_sum, self.samples, self.count, self.noise_given, self.leverage]
        scalars = np.array([*sums, gram.rcond, gram.floor], float)
        return {"gram": gram.matrix, "b": self.b, "scalars": scalars, **arrays}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> Evidence:
        def taken(key: str, *shape: int) -> np.ndarray:
            array = np.array(arrays[key], float, order="C")
            if array.shape != shape or not np.isfinite(array).all():
                raise ValueError("it has the wrong shape or is not finite")
            return array

        shared = scatter = second = None
        try:
            size = check_dim(round(np.size(arrays["b"]) ** 0.5)) ** 2
            weight, square_sum, samples, count, noise_given, leverage, *cuts = taken("scalars", 8).tolist()
            gram, b = Gram(taken("gram", size, size), *cuts), taken("b", size)
            precision = float(arrays.get("gain_precision", math.inf))
            if not (weight > 0 and precision > 0):
                raise ValueError("its weight is not positive")
            if "shared_names" in arrays:
                names = tuple(np.asarray(arrays["shared_names"], np.uint8).tobytes().decode().splitlines())
                pulls = taken("shared_pulls", len(names), size)
                shared = Shared(names, pulls, *taken("shared_scalars", 2).tolist())
            if "scatter_seen" in arrays:
                scatter = Scatter(taken("scatter_seen", size, size), taken("scatter_expected", size, size))
            if "bias" in arrays or "own_bias" in arrays:
                bias, own = (taken(name, size) if name in arrays else None for name in ("bias", "own_bias"))
                excess = float(taken("excess")) if "excess" in arrays else 0.0
                second = SecondOrder(bias, np.zeros(size) if own is None else own, excess)
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"the stored evidence is damaged: {error}") from None
        raw = cls(gram, weight, b, square_sum, int(samples), count, bool(noise_given), None, leverage)
        raw = raw._replace(shared=shared, second_order=second)
        return with_gain(raw, precision)._replace(scatter=scatter)
