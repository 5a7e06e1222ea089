"""What a model says at trial settings, whether it has a quick stand-in or must build a plan each time.

The fits see only `Trials`, so they treat a user's function and a built-in experiment alike.
"""

from __future__ import annotations

import threading
from collections.abc import Iterable

from streamqt.calibration.trials.base import ORIGIN, Trials, Values, blank, refused
from streamqt.calibration.trials.quick import Quick
from streamqt.calibration.trials.rebuilt import Rebuilt
from streamqt.errors import InputError
from streamqt.models.model import Model

__all__ = ["ORIGIN", "Trials", "Values", "blank", "chosen", "refused", "trials_again", "trials_of"]

_LAST = threading.local()


def chosen(model: Model, free: Iterable[str] | None, default: Iterable[str]) -> list[str]:
    """The settings to fit, in the model's order."""
    if free is None:
        return list(default)
    names = [free] if isinstance(free, str) else list(free)
    if not names or any(name not in model.settings for name in names):
        raise InputError(f"free must name one or more of {', '.join(model.settings)}, got {names!r:.200}")
    return [name for name in model.settings if name in names]


def trials_of(model: Model, purpose: str) -> Trials:
    if not isinstance(model, Model):
        raise InputError(
            f"{purpose} needs a LightShift or RfMicrowave experiment, or another Model, "
            f"got {type(model).__name__}"
        )
    stand_in = model.stand_in()
    return Rebuilt(model) if stand_in is None else Quick(model, stand_in)


def trials_again(model: Model, purpose: str) -> Trials:
    """The same, but this thread's last stand-in is kept, since making one takes as long as twenty fits."""
    last: Trials | None = getattr(_LAST, "trials", None)
    if last is None or last.exact or type(last.model) is not type(model) or last.model != model:
        last = _LAST.trials = trials_of(model, purpose)
    return last
