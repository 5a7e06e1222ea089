"""Repeats of a faint tracked shot, as the plain mean of their linear estimates.

A tracked shot's J depends on its own noise, so a sum that is weighed by J keeps a bias, and an error for it
that does not fall. A gate would add that up over all its inputs. Weights known beforehand leave neither.
"""

from __future__ import annotations

import numpy as np

from streamqt.estimation.budget import SecondOrder, both_shared
from streamqt.estimation.evidence import Evidence
from streamqt.estimation.gram import Gram

# The greatest ratio of two shots' variances, for each sample, at which they are alike.
_ALIKE = 4.0
# Below this `excess`, that error costs less than J gains where drift turns the directions that are faint.
_FAINT = 0.01


def better_averaged(first: Evidence, second: Evidence) -> bool:
    """Whether these are tracked, faint, complete, and about as good as each other."""
    if not (first.second_order and second.second_order) or first.scatter or second.scatter:
        return False
    one, other = first.gram.factors, second.gram.factors
    return (
        max(first.second_order.excess, second.second_order.excess) > _FAINT
        and one.complete
        and other.complete
        and 1 / _ALIKE < one.trace * first.samples / (other.trace * second.samples) < _ALIKE
    )


def shares_of(first: Evidence, second: Evidence) -> np.ndarray:
    """What each counts for in their mean, by its samples and σ."""
    sizes = np.array([each.weight * each.samples for each in (first, second)])
    return sizes / sizes.sum()


def averaged(first: Evidence, second: Evidence) -> Evidence:
    """Evidence whose estimate is the mean of theirs, with the covariance of that mean."""
    both, size = (first, second), len(first.b)
    samples, shares = first.samples + second.samples, shares_of(first, second)
    weight = (first.weight * first.samples + second.weight * second.samples) / samples
    covariances = [each.gram.factors.root.T @ each.gram.factors.root / each.weight for each in both]
    matrix = np.zeros((size, size))
    matrix[:-1, :-1] = np.linalg.inv(np.tensordot(np.square(shares), covariances, 1)[:-1, :-1])
    # How each estimate, and their mean, would follow a trace that is not 1.
    follows = [each.weight * each.gram.matrix[-1] @ own for each, own in zip(both, covariances, strict=True)]
    follow = np.dot(shares, follows)

    def moved(k: int, pulls: np.ndarray) -> np.ndarray:
        """The pulls on the mean of those on one estimate. What they say of the trace alone simply adds."""
        found = shares[k] * pulls @ covariances[k] @ matrix
        found[..., -1] = pulls[..., -1] - pulls @ follows[k] + found @ follow
        return found

    b, row, own_bias, mean = np.zeros((4, size))
    excess, residual, shared = 0.0, 0.0, None
    for k, each in enumerate(both):
        assert each.second_order
        state = covariances[k] @ each.b
        mean += shares[k] * state
        b += moved(k, each.b)
        row += moved(k, each.weight * each.gram.matrix[-1])
        own_bias += moved(k, each.second_order.own_bias)
        excess += each.second_order.excess / 2
        residual += each.square_sum - each.b @ state
        shared = both_shared(shared, each.shared and each.shared._replace(pulls=moved(k, each.shared.pulls)))
    matrix[-1] = matrix[:, -1] = row
    # The difference of the two is left out of the residual, and so of its degrees of freedom.
    return first._replace(
        gram=Gram((matrix + matrix.T) / (2 * weight), first.gram.rcond),
        weight=weight,
        b=b,
        square_sum=residual + float(b @ mean),
        samples=samples,
        count=first.count + second.count - (size - 1),
        shared=shared,
        second_order=SecondOrder(None, own_bias, excess),
    )
