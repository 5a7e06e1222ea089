"""Which settings a record of an unknown state can give, and which must keep their values."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from streamqt.calibration.linear import covariance

MIMICKED = "the record cannot separate it from the state"
# If a change of state mimics all but this share of a setting's effect, what is left is no larger than the
# errors of a real model, and a fit to it would be precise but wrong.
_LEAST_DISTINCT = 0.02
# A setting is pinned if its error would be this many times what is known of it beforehand.
_VAGUEST = 2.0


def unmeasured(
    names: Sequence[str], slopes: np.ndarray, distinct: np.ndarray, moved: np.ndarray
) -> dict[str, str]:
    """The settings to pin, each with the reason. The worst goes first, which may free the others.

    The unit of each setting is its error beforehand, and that of the record is σ.
    slopes: (n, k) of the record by each. distinct: the part of those that no change of state mimics.
    moved: (k,) how far the search has taken each.
    """
    sizes, left = np.linalg.norm(slopes, axis=0), np.linalg.norm(distinct, axis=0)
    kept, found = list(range(len(names))), {}
    while kept:
        errors = np.sqrt(covariance(distinct[:, kept]).diagonal())
        mimicked = left[kept] < _LEAST_DISTINCT * sizes[kept]
        # However vague, a setting that has plainly jumped must be followed.
        vague = np.where(np.abs(moved[kept]) > 4 * errors, 0.0, errors)
        worst = int(np.where(mimicked, np.inf, vague).argmax())
        if not mimicked[worst] and vague[worst] <= _VAGUEST:
            break
        index = kept.pop(worst)
        if sizes[index] < 1 / _VAGUEST:
            found[names[index]] = "the record hardly depends on it"
        elif mimicked[worst]:
            found[names[index]] = MIMICKED
        elif left[index] < 1 / _VAGUEST:
            found[names[index]] = "the state mimics most of its effect"
        else:
            found[names[index]] = f"{MIMICKED} and the other settings"
    return found
