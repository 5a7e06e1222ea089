"""Whether a shot and the pool of earlier shots measured the same state.

Each may fit the model perfectly on its own, and the pool's chi-squared, with its many degrees of freedom, is
slow to notice. With σ estimated it never does: the disagreement passes for noise.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

from streamqt.estimation.goodness.misfit import SIDE_TEST, Finding, faint_signal, noise_variance
from streamqt.estimation.tails import chi_squared_tail, ratio_tail, two_sided

if TYPE_CHECKING:
    from streamqt.estimation.estimates import LinearEstimate

_CAUSE = "the state or the apparatus has changed: use the mode average, reset the pool, or fit what drifts"
# Noise may vary somewhat from shot to shot, and pooling still gives the right errors.
_NOISE_RATIO = 4.0


def _state(pool: LinearEstimate, shot: LinearEstimate, earlier: LinearEstimate) -> tuple[Finding, float]:
    """What it costs in chi-squared to make the two share a state, on the directions that both measure."""
    shared = shot.rank + earlier.rank - pool.rank
    own, dof = shot.residual + earlier.residual, shot.dof + earlier.dof
    cost = max(pool.residual - own - pool.rounding - faint_signal(pool), 0.0)
    given = pool.evidence.noise_given
    if shared < 1 or not (given or (dof >= 1 and own > 0)):
        return Finding(math.nan, "", ""), 0.0
    ratio = cost / shared / (1.0 if given else own / dof)
    p = chi_squared_tail(ratio * shared, shared) if given else ratio_tail(ratio, shared, dof)
    detail = (
        f"this shot and the earlier ones do not fit one state: they differ by {ratio**0.5:.3g} errors rms"
    )
    return Finding(p * SIDE_TEST, detail, _CAUSE, math.sqrt(ratio)), cost


def _target(shot: LinearEstimate, earlier: LinearEstimate, along: Any) -> tuple[Finding, float]:
    """The same along one direction alone, where a smaller change shows."""
    new, old = shot.expectation(along), earlier.expectation(along)
    stderr = math.hypot(new.stderr, old.stderr)
    if not 0 < stderr < math.inf:
        return Finding(math.nan, "", ""), 0.0
    z = (new.value - old.value) / stderr
    detail = f"this shot's fidelity, {new.value:.4f}, is {abs(z):.3g} errors from the pool's {old.value:.4f}"
    p = two_sided(z, min(new.dof, old.dof)) * SIDE_TEST
    return Finding(p, detail, _CAUSE, abs(z)), z * z * noise_variance(shot)


def _noise(shot: LinearEstimate, earlier: LinearEstimate) -> tuple[Finding, float]:
    """With σ estimated, a fault that no other test can see still raises the residuals."""
    if not (shot.sigma and earlier.sigma):
        return Finding(math.nan, "", ""), 0.0
    quiet, loud = (earlier, shot) if shot.sigma > earlier.sigma else (shot, earlier)
    if loud.residual <= max(1e-12 * loud.evidence.square_sum, faint_signal(loud)):
        return Finding(math.nan, "", ""), 0.0
    p = ratio_tail(noise_variance(loud) / noise_variance(quiet) / _NOISE_RATIO, loud.dof, quiet.dof)
    detail = f"this shot's noise is {shot.sigma:.3g}, and that of the earlier ones {earlier.sigma:.3g}"
    cause = "one of them holds a glitch or a misfit: reset the pool, or give sigma"
    return Finding(p * SIDE_TEST, detail, cause), shot.residual if loud is shot else 0.0


def disagreement(
    pool: LinearEstimate, shot: LinearEstimate, earlier: LinearEstimate, along: Any, fluctuating: bool
) -> tuple[Finding, float]:
    """The worst of the tests, with the sum of squares that the shot would wrongly bring into the pool."""
    if fluctuating:
        return _noise(shot, earlier)
    found = [_state(pool, shot, earlier), _noise(shot, earlier)]
    if along is not None:
        found.append(_target(shot, earlier, along))
    return min(found, key=lambda pair: pair[0].p if pair[0].p >= 0 else math.inf)
