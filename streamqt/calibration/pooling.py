"""What a fitted shot must carry for pools of such shots to be right.

Two things do not average away. The calibration's errors move every shot alike. And a fit of settings is not
linear, so noise biases both a shot's own estimate and a sum of shots at second order.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from contextlib import suppress

import numpy as np

from streamqt.basis import to_coordinates
from streamqt.calibration.fit import inverse
from streamqt.calibration.likelihood import Point, UnknownState
from streamqt.errors import InputError
from streamqt.estimation.budget import SecondOrder, Shared, both_shared
from streamqt.estimation.record_fit import FittedRecord

# In standard errors of one shot: the rms error with which a bias may be estimated, and the largest correction
# that one shot may carry for the many that work out none.
_PROBED, _CARRIED = 0.12, 0.25
_MOST_PROBES = 12


class SharedErrors:
    """The slopes of one record by each error of its model's calibration.

    columns: (N,) volts by name, beginning with those given, which are at hand.
    pinned: settings that keep their values. One that was never calibrated has the model's presumed error.
    """

    def __init__(
        self, record: UnknownState, point: Point, columns: Mapping[str, np.ndarray], pinned: Collection[str]
    ) -> None:
        model, self._record, self._point = record.evaluator.model, record, point
        names, covariance = model.covariance()
        presumed = {
            n: size for n, size in model.presumed.items() if n in pinned and n not in model.uncertainty
        }
        groups = [(list(names), covariance), (list(presumed), np.diag(np.square(list(presumed.values()))))]
        self._groups = [(names, covariance) for names, covariance in groups if names]
        more = [name for name in names if name not in columns]
        settings = model.settings.keys() - model.terms.keys()
        self._held = {name: model.uncertainty[name] for name in more if name in settings}
        self.columns, evaluator = dict(columns), record.evaluator
        for name in () if evaluator.exact else more:
            term = model.terms.get(name)
            if (term.kind == "spread" if term else name in evaluator.own) and model.uncertainty[name]:
                self.columns[name] = record.tabled_slope(point, name, model.uncertainty[name])
        if more := [name for name in more if name not in self.columns]:
            self.columns |= zip(more, record.slopes(point, more).T, strict=True)

    def _information(self, shapes: np.ndarray) -> np.ndarray:
        return self._record.quadratic(self._point, shapes)[0]

    def measured(self, noise: float) -> dict[str, float]:
        """The errors of the settings that this record gives better than the calibration did."""
        if not self._held:
            return {}
        shapes = np.column_stack([self.columns[name] * error for name, error in self._held.items()])
        seen = self._information(shapes).diagonal() > noise**2
        return {name: error for (name, error), shown in zip(self._held.items(), seen, strict=True) if shown}

    def of(self, fitted: FittedRecord, shapes: np.ndarray, widths: np.ndarray) -> Shared | None:
        """For the evidence of a fit that marginalised (N, k) shapes, with priors of `widths` times σ."""
        shared, count = None, len(widths)
        for names, covariance in self._groups:
            columns = np.column_stack([self.columns[name] for name in names])
            joint = self._information(np.hstack([shapes, columns]))
            spread = inverse(joint[:count, :count] + np.diag(widths**-2.0))
            left = joint[count:, count:] - joint[count:, :count] @ spread @ joint[:count, count:]
            information, pulls = left / (self._record.sigma or 1.0) ** 2, fitted.pulls(columns).T
            found = Shared.of(names, covariance, pulls, information)
            if found and names == list(self._record.evaluator.model.uncertainty):
                # A calibration that was too poor to predict this record must not excuse its misfit.
                most = (
                    2
                    * math.sqrt(2 * self._point.dof)
                    * (1 if self._record.sigma else self._point.cost / self._point.dof)
                )
                found = found._replace(leftover=min(found.leftover, most))
            shared = both_shared(shared, found)
        return shared


def second_order(
    record: UnknownState, point: Point, widths: Mapping[str, float], noise: float
) -> SecondOrder:
    """Of a shot whose settings, with these priors, were marginalised.

    Let A be the design, S the slopes, B what is left of A once S has imitated it, μ the signal, and δ the
    error of the settings and the state. Then b − Jx = B̂ᵀ(ε + ½ μ″δδ), for the state whose slopes count. The
    shot's own estimate is off by the mean of −½ J⁻¹Bᵀμ″δδ, for that estimate (Box, 1971). Both means are sums
    over the axes of δ's covariance. Where those axes are many, a few random mixtures stand for them.
    """
    names, whitener = list(widths), record.whitener(record.layout(point.values))
    priors = np.diag((noise / np.array(list(widths.values()))) ** 2)
    linear, slopes = record.linear(point), whitener.apply(record.slopes(point, names))
    design, signal = linear.design, math.sqrt(point.power) / noise + 1e-9
    covariance = inverse(slopes.T @ slopes - linear.imitated(slopes) + priors)
    sizes = np.sqrt(covariance.diagonal())
    values, vectors = np.linalg.eigh(covariance / sizes / sizes[:, None])
    moves = (sizes[:, None] * vectors * np.sqrt(values.clip(0))).T
    # The errors of the settings with the state following them, and then those of the state alone.
    factors = record.operators(point.values).gram.factors
    # Each with the rough size of its bias. Settings that are nearly alike move far, and bend the signal.
    root, motion = factors.root, float(np.sum((slopes @ moves.T) ** 2))
    axes = [
        (np.hstack([-moves @ linear.solve(slopes).T, moves]), math.sqrt(len(names) * motion) / signal),
        (np.pad(root, ((0, 0), (0, len(names)))), len(root) / signal),
    ]

    def distinct(design: np.ndarray, slopes: np.ndarray, rows: np.ndarray, prior: np.ndarray) -> np.ndarray:
        """Bᵀ times these rows, and times those of the priors."""
        return (rows - slopes @ (inverse(slopes.T @ slopes + priors) @ (rows @ slopes + prior))) @ design

    limits = {name: ends for name, ends in record.evaluator.model.limits.items() if name in widths}
    rng = np.random.default_rng(np.frombuffer(point.residual[:4].tobytes(), np.uint32))
    total, most = np.zeros((2, design.shape[1])), _MOST_PROBES / (1 if record.evaluator.exact else 4)
    for directions, size in axes:
        # Less than one mixture is one in some of the shots, with a greater weight.
        wanted = min(max((size / _PROBED) ** 2, size / _CARRIED), most)
        probes, weight = int(wanted + rng.random()), 1.0
        if not probes:
            continue
        if wanted < len(directions):
            directions, weight = rng.choice([-1.0, 1.0], (probes, len(directions))) @ directions, 1 / wanted
        for direction in noise * directions:
            change, move = direction[: design.shape[1]], direction[design.shape[1] :]
            rows, prior = design @ change + slopes @ move, priors @ move
            # A short step gives the derivative, but positivity bends an approximate model's state sooner.
            for step in (0.1, -0.1) if record.evaluator.exact else (1.0, -1.0):
                there = record.moved(point, step * change, dict(zip(names, step * move, strict=True)))
                if any(not low <= there.values[n] <= high for n, (low, high) in limits.items()):
                    continue
                with suppress(InputError):
                    designs = (
                        record.operators(there.values).design,
                        whitener.apply(record.slopes(there, names)),
                    )
                    # The fit takes its slopes at a plausible state, which has only this much of the change.
                    followed, turned = to_coordinates(there.rho - point.rho) / step, designs[0] - design
                    bent = turned @ followed + (designs[1] - slopes) @ move
                    pooled = distinct(*designs, rows, prior) - distinct(
                        design, slopes, rows - bent / 2, prior
                    )
                    own = -distinct(design, slopes, bent / 2 + turned @ (change - followed), 0 * prior)
                    total += np.array([pooled, own]) * (weight / step)
                    break
    # The slopes are off as their state is, which keeps about the share of the noise that it has of the rank.
    off = noise**2 * factors.trace * np.linalg.matrix_rank(point.rho, 1e-9, hermitian=True) / len(point.rho)
    excess = (
        motion * off / (off + np.square(to_coordinates(point.rho)[:-1]).sum() + 1e-300) / max(len(root), 1)
    )
    bias, own_bias = total / (record.sigma or 1.0) ** 2
    return SecondOrder(bias, own_bias, min(float(excess), 1.0))
