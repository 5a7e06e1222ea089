"""The separations of scale on which the RF and microwave model rests, and what to say where one is strained.

The model is typed loosely because its module imports this one.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from streamqt.atoms import rotating_frame
from streamqt.errors import InputError

# Spans of the rotating-frame energies, over the RF frequency; the paper's is 0.18. At 2 the quasienergies
# wrap around, and well before that the dissipator cannot be averaged.
_DOUBTFUL_SPAN, _WIDEST_SPAN = 1.0, 1.8
# Breit and Rabi's x. The probe always sees states of pure F, and so do the drives without `field_mixing`.
_NOTABLE_MIXING, _DOUBTFUL_MIXING, _MOST_MIXING = 0.0015, 0.01, 0.1


def spans_hz(model: Any) -> dict[str, float]:
    """Bounds on what each key adds to the span of the rotating-frame energies."""
    atom = model.species
    curved = atom.zeeman_hz(model.bias_hz, 1.0) - model.bias_hz * rotating_frame.turns(atom)
    return {
        "rf_x_hz and rf_y_hz": atom.upper * max(1, model.g_ratio) * (model.rf_x_hz + model.rf_y_hz),
        "mw_hz": model.mw_hz,
        "rf_detuning_hz": (2 * atom.upper + atom.lower) * abs(model.rf_detuning_hz),
        "mw_detuning_hz": abs(model.mw_detuning_hz),
        "bias_offset_hz": 2 * atom.upper * abs(model.bias_offset_hz),
        "bias_spread_hz": 10 * atom.upper * model.bias_spread_hz,
        "g_ratio": 2 * atom.lower * abs(1 - model.g_ratio) * model.bias_hz,
        "bias_hz": float(np.ptp(curved)),
        "scattering_rate_hz": model.brightest * model.scattering_rate_hz * model.probe_rate(),
    }


def _strains(model: Any, mixing: float, span: float) -> Iterator[str]:
    """Where the scales that the model takes to be far apart come closer than these limits."""
    if (x := abs(model.species.field_parameter(model.bias_hz))) > mixing:
        yield (
            f"bias_hz = {model.bias_hz:g} is a Zeeman energy of {x:.1%} of the hyperfine splitting of "
            f"{model.species.name}, which mixes its manifolds (field_mixing allows for part of it)"
        )
    spans, carrier = spans_hz(model), model.bias_hz + model.rf_detuning_hz
    if (total := sum(spans.values())) > span * carrier:
        yield (
            f"the rotating-frame energies span up to {total:.3g} Hz, mostly from "
            f"{max(spans, key=spans.__getitem__)}, which is too wide to average over a period of the RF, "
            f"bias_hz + rf_detuning_hz = {carrier:.3g} Hz"
        )


def check(model: Any) -> None:
    if refusal := next(_strains(model, _MOST_MIXING, _WIDEST_SPAN), None):
        raise InputError(f"{refusal}: the model does not hold there")


def doubts(model: Any) -> Iterator[str]:
    for strain in _strains(model, _DOUBTFUL_MIXING, _DOUBTFUL_SPAN):
        yield f"{strain}: the signal may be off by 0.1 % or much more"
    if (zeeman_hz := model.species.upper * model.bias_hz) > 0.05 * model.probe.nearest_hz:
        yield (
            f"probe_detuning_hz is {model.probe.nearest_hz:.3g} Hz from a resonance, which bias_hz moves "
            f"by up to {zeeman_hz:.3g} Hz: the model leaves that out of the light shift"
        )


def remarks(model: Any) -> list[str]:
    x = abs(model.species.field_parameter(model.bias_hz))
    if model.field_mixing or x < _NOTABLE_MIXING:
        return []
    return [
        f"bias_hz is a Zeeman energy of {x:.2%} of the hyperfine splitting, which changes the signal of "
        "real atoms by 1 % or more: set field_mixing = true to include that"
    ]
