"""One look at a shot: its linear estimate, whether the model fits, and the verdict."""

from __future__ import annotations

import math
from collections.abc import Callable

from streamqt.estimation.estimates import Expectation, LinearEstimate
from streamqt.estimation.misfit import MISFIT_P_VALUE
from streamqt.estimation.sequential import decide, sequential_bounds
from streamqt.stream.engine.reports import Fields, linear_fields
from streamqt.stream.engine.settings import Settings
from streamqt.stream.engine.shots import Shot

# All the looks before a shot's end add about 0.1 % to its chance of a false alarm.
RUNNING_P = 1e-5
# Chance does not reach this in a lifetime of shots, so it may condemn a whole accumulation.
GROSS_P = 1e-10
_NEGLIGIBLE_TAINT = 0.01
# A fit that cannot be tested with this many samples to spare never can be.
_TESTABLE_DOF = 40

UNTESTED = (
    "with sigma unknown, a record that is filtered or has no plan gets no misfit test, so a wrong model "
    "passes for noise: give sigma"
)

Announce = Callable[..., None]


def _test_shot(shot: Shot, level: float, fields: Fields, announce: Announce) -> None:
    assert shot.estimator is not None
    shot.fit_p, shot.tested_at = shot.estimator.fit_p_value(), shot.received
    if shot.fit_p < level and not shot.misfit:
        shot.misfit = True
        announce(
            "misfit",
            f"the model does not explain shot {shot.number} (p = {shot.fit_p:.2g}), so its estimate and "
            "error bars are unreliable: check sigma, the trigger time and the calibration",
            shot,
            fit_p=shot.fit_p,
            chi2=fields["chi2"],
            dof=fields["dof"],
        )


def _misfit(shot: Shot, linear: LinearEstimate, fields: Fields, announce: Announce) -> bool:
    epoch, final = shot.epoch, fields["final"]
    chi2, dof = fields["chi2"], fields["dof"]
    # Chi-squared is at hand and the test is not, so during a shot it is run only on suspicion.
    suspect = dof >= 1 and chi2 > dof + 4 * math.sqrt(2 * dof)
    if final:
        _test_shot(shot, MISFIT_P_VALUE, fields, announce)
    elif suspect and not shot.misfit and shot.received > 1.2 * shot.tested_at:
        _test_shot(shot, RUNNING_P, fields, announce)
    if shot.misfit or epoch.taint > _NEGLIGIBLE_TAINT:
        return True
    if not (suspect and epoch.shots and epoch.settings.mode == "accumulate" and linear.p_value < GROSS_P):
        return False
    if final:
        text = "the accumulated shots do not fit one state: reset, or follow a drift with the mode 'forget'"
        announce("misfit", text, shot, fit_p=linear.p_value, chi2=chi2, dof=dof)
    return True


def _untested(shot: Shot, announce: Announce) -> bool:
    """Whether a wrong model would have passed for noise, because σ was taken from the same residuals."""
    epoch = shot.epoch
    if not math.isnan(shot.fit_p) or shot.weighted is not False:
        return False
    # A plan without a filter has a test that needs no σ, and lacks only the samples for it.
    if epoch.plan is not None and not epoch.plan.detector.filtered:
        return False
    if not epoch.untested:
        epoch.untested = True
        announce("untested", UNTESTED, shot)
    return True


def verdict_event(verdict: str, linear: Fields, settings: Settings, fit_p: float) -> Fields:
    """The `verdict` event that goes with a `linear` message."""
    event = {name: linear[name] for name in ("source", "shot", "samples", "position", "expected_error")}
    event |= {name: getattr(settings, name) for name in ("confidence", "threshold", "precision")}
    if "fidelity_linear" in linear:
        dof = math.inf if linear["sigma"] is None else linear["dof"]
        overlap = Expectation(linear["fidelity_linear"], linear["fidelity_stderr"], dof)
        bounds = list(sequential_bounds(overlap, settings.confidence))
        event |= {"fidelity": overlap.value, "fidelity_stderr": overlap.stderr, "bounds": bounds}
    sure = f"with {100 * settings.confidence:g} % confidence"
    text = {
        "pass": f"the fidelity is above {settings.threshold} {sure}",
        "fail": f"the fidelity is below {settings.threshold} {sure}",
        "precise": f"the precision {settings.precision} is reached",
        "misfit": "no verdict holds, because the model does not fit",
    }[verdict]
    text = f"shot {linear['shot']}, {linear['samples']:,.0f} samples: {text}"
    return {"kind": "verdict", "message": text, "verdict": verdict, "fit_p": fit_p, **event}


def _judge(shot: Shot, fields: Fields, overlap: Expectation | None, announce: Announce) -> None:
    settings = shot.epoch.settings
    # Under forgetting the state is expected to move, so each shot is a question of its own.
    decision = shot.epoch.decision if settings.mode == "accumulate" else shot.decision
    verdict = decision.verdict if decision.verdict != "misfit" else "undecided"
    precise = decision.precise
    if settings.threshold is not None and overlap is not None:
        found = decide(overlap, settings.threshold, settings.confidence)
        verdict = verdict if found == "undecided" else found
    if settings.precision is not None:
        error = (
            fields["expected_error"] if overlap is None else fields["fidelity_interval"][1] - overlap.value
        )
        precise = precise or bool(error <= settings.precision)
    news = verdict not in (decision.verdict, "undecided") or precise != decision.precise
    if news and not (fields["final"] or fields["misfit"]):
        # Acquisition may stop on this word, so the model must first have passed a test.
        _test_shot(shot, RUNNING_P, fields, announce)
        fields["misfit"] = shot.misfit
        assert shot.estimator is not None
        testable_later = math.isnan(shot.fit_p) and shot.estimator.samples < fields["rank"] + _TESTABLE_DOF
        if shot.fit_p < MISFIT_P_VALUE or testable_later:
            verdict, precise = decision.verdict, decision.precise
    if fields["misfit"]:
        verdict, precise = "misfit", False
    if verdict not in (decision.verdict, "undecided"):
        announce(**verdict_event(verdict, fields, settings, shot.fit_p))
    if precise and not decision.precise:
        announce(**verdict_event("precise", fields, settings, shot.fit_p))
    decision.verdict, decision.precise = verdict, precise
    if settings.threshold is not None:
        fields["verdict"] = verdict
    if settings.precision is not None:
        fields["precise"] = precise


def look(shot: Shot, linear: LinearEstimate, final: bool, announce: Announce) -> Fields:
    """The `linear` message of a shot as it stands. Misfits and verdicts go to `announce`."""
    assert shot.estimator is not None
    epoch, settings = shot.epoch, shot.epoch.settings
    fields, overlap = linear_fields(linear, settings, epoch.plan, shot.position)
    fields["source"], fields["shot"], fields["final"] = shot.source, shot.number, final
    fields["mode"], fields["shots"], fields["epoch"] = settings.mode, epoch.shots + 1, epoch.number
    fields["missing"] = missing = (shot.expected() if final else shot.position) - shot.received + shot.queued
    fields["clipped"] = clipped = shot.estimator.clipped
    fields["misfit"] = _misfit(shot, linear, fields, announce)
    if settings.threshold is not None or settings.precision is not None:
        _judge(shot, fields, overlap, announce)
    fields["fit_p"] = shot.fit_p
    fields["warnings"] = warnings = ["misfit"] if fields["misfit"] else []
    if fields["rank"] < linear.dim**2 - 1:
        warnings.append("incomplete")
    if missing:
        warnings.append("missing")
    if clipped:
        warnings.append("clipped")
    if final and _untested(shot, announce):
        warnings.append("untested")
    return fields
