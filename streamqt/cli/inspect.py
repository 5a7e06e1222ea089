"""`streamqt inspect`: what a plan measures, when, and how well."""

from __future__ import annotations

import argparse
import dataclasses
import math
from typing import TYPE_CHECKING

from streamqt.cli.console import print_json
from streamqt.cli.inputs import built, count, positive

if TYPE_CHECKING:
    from streamqt.estimation.inspection import Inspection
    from streamqt.plan import Plan


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("plan", metavar="PLAN", help="a saved plan, an experiment file or FILE.py:NAME")
    noise = parser.add_mutually_exclusive_group()
    noise.add_argument("--sigma", type=positive, help="rms noise of a sample, in the units of the samples")
    noise.add_argument("--snr", type=positive, default=100.0, help="rms signal over sigma (default 100)")
    parser.add_argument("--trials", type=count, default=10, help="simulated states of each kind (default 10)")
    parser.add_argument("--json", action="store_true", help="print one line of JSON")


def _inspected(args: argparse.Namespace) -> tuple[Plan, Inspection, dict[str, float]]:
    """(the plan, what it measures, a model's drifts)."""
    from streamqt.estimation.inspection import inspect_plan
    from streamqt.models.loading import load_source
    from streamqt.plan import Plan

    source, options = load_source(args.plan), {"sigma": args.sigma, "snr": args.snr, "trials": args.trials}
    plan = built(source)
    if isinstance(source, Plan):
        return plan, inspect_plan(plan, **options), {}
    drifts = {name: drift for name, drift in source.drifts.items() if drift}
    found = inspect_plan(
        plan,
        drifts=drifts,
        slopes=lambda rho: source.evaluator().slopes({}, rho, list(drifts), None, plan.readout(rho)),
        **options,
    )
    return plan, found, drifts


def _gain(stderr: float) -> str:
    return f"{100 * stderr:.2g} %" if stderr < 0.995 else "-"


def _print_settings(found: Inspection, drifts: dict[str, float]) -> None:
    width = max(map(len, ["setting", *drifts]))
    print(f"\n  {'setting':{width}}      drift  one record gives it to")
    for name, stderr in found.setting_stderrs.items():
        given = f"{stderr:.2g}" if math.isfinite(stderr) else "not at all"
        print(f"  {name:{width}} {drifts[name]:10.3g}  {given}")
    if found.tracked_error is not None and math.isfinite(found.tracked_error):
        print(f"\nTracking them takes the error to {found.tracked_error:.3g}.")


def run(args: argparse.Namespace) -> int:
    plan, found, drifts = _inspected(args)
    if args.json:
        complete = found.complete_samples is not None
        print_json({"dim": plan.dim, "samples": len(plan), "complete": complete, **dataclasses.asdict(found)})
        return 0
    parts = len(plan.parts)
    extent = (
        f"in {parts} parts, timed end to end" if parts > 1 else f"at {plan.sample_rate_hz:,.10g} samples/s"
    )
    print(f"Dimension {plan.dim}, {len(plan):,}{' complex' * plan.iq} samples {extent}.")
    if found.complete_time_s is None:
        print(f"NOT informationally complete: it measures {found.rank} of {found.directions} directions.")
    else:
        print(
            f"Informationally complete: all {found.directions} directions are measured after "
            f"{found.complete_samples:,} samples, at {found.complete_time_s * 1e3:.4g} ms."
        )
    print(f"With sigma = {found.sigma:.3g}:\n")
    print("  samples   time/ms  directions  condition     error   F pure  F mixed  atom number")
    for stage in found.stages:
        print(
            f"{stage.samples:9,} {stage.time_s * 1e3:9.4g} {stage.rank:11} {stage.condition:10.2g} "
            f"{stage.expected_error:9.3g} {stage.pure_fidelity:8.4f} {stage.mixed_fidelity:8.4f} "
            f"{_gain(stage.gain_stderr):>12}"
        )
    print(
        f"\ndirections: how many of the {found.directions} are measured.\n"
        "condition: of the inverse covariance, over the measured directions.\n"
        "error: rms Hilbert-Schmidt error of the linear estimate, sqrt(Tr C).\n"
        f"F: mean fidelity of the physical estimate, over {found.trials} random states of each kind.\n"
        "atom number: how well the record alone measures it, or any other gain; - if it does not."
    )
    if drifts:
        _print_settings(found, drifts)
    return 0
