"""`streamqt demo --drift` and `--rough`: what tracking an apparatus gains, and what learning it does."""

from __future__ import annotations

import argparse
import time
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import numpy as np

from streamqt.atoms.experiment import Experiment
from streamqt.calibration import Tracker, calibrate
from streamqt.cli.console import log, print_json, progress
from streamqt.formatting import quoted_fidelity
from streamqt.models.drifting import drifting_settings, rough_settings, simulated_plan
from streamqt.models.model import Model
from streamqt.plan import Plan
from streamqt.simulation import noise_sigma, simulate_record
from streamqt.stream import Client, Producer, Server

# In units of the model's drifts. This makes 30 Hz in the bias field and 0.3 % in the RF, as in a good lab.
_JITTER, _RAMP = 0.6, 0.05
_KNOWN_SHOTS = 8
_PATIENCE_S = 60.0


def _learnt(experiment: Experiment, record: Callable[[np.ndarray], np.ndarray], sigma: float) -> Model:
    """The experiment as calibrated from shots of the two states that optical pumping makes."""
    ends = [np.diag(np.eye(experiment.dim)[level]) for level in (0, -1)]
    with progress(f"Learning the apparatus from {_KNOWN_SHOTS} shots of known states") as report:
        known = [(rho, record(rho)) for rho in ends * (_KNOWN_SHOTS // 2)]
        model = calibrate(experiment, known, sigma=sigma, progress=report).model
    fields = dict.fromkeys(model.terms[name].setting for name in model.learnt.terms)
    log(f"It learnt {len(model.learnt.terms)} terms, of {', '.join(fields) or 'no field'}.")
    return model


def show_drift(
    args: argparse.Namespace,
    stack: ExitStack,
    experiment: Experiment,
    plan: Plan,
    rho: np.ndarray,
    dashboard: Callable[[str], dict[str, Any]],
) -> None:
    """Send the same shots to two services, of which the second knows more of the apparatus."""
    sigma, rng = noise_sigma(plan, rho, args.snr), np.random.default_rng(args.seed)
    flaw, evaluator = "a rough apparatus" if args.rough else "drift", experiment.evaluator()
    log(f"A {plan.dim}-level state of {experiment.species.name} at snr {args.snr:g}, with {flaw}.")
    shots = (
        rough_settings(experiment, 1.0, rng)
        if args.rough
        else drifting_settings(experiment, _JITTER, _RAMP, rng)
    )

    def record(state: np.ndarray, settings: dict[str, float] | None = None) -> np.ndarray:
        return simulate_record(
            simulated_plan(evaluator, settings or next(shots), state), state, sigma, seed=rng
        )

    models: dict[str, Model | None] = {"untracked": None, "tracked": experiment}
    if args.rough:
        models = {"tracked": experiment, "learnt": _learnt(experiment, record, sigma)}
    ends, (worse, better) = {}, models
    for name, model in models.items():
        tracker = None if model is None else Tracker(model, sigma)
        server = stack.enter_context(Server(plan, sigma, tracker=tracker, target=rho))
        ends[name] = (
            stack.enter_context(Producer(server.input)),
            stack.enter_context(Client(server.control, _PATIENCE_S)),
        )
    page = dashboard(server.output) if args.dashboard else {}
    shown = next(name for name in ("bias_offset_hz", *experiment.DRIVES) if name in experiment.settings)
    if not args.json:
        print(f"{'':4}  {shown:^28}  {'fidelity':^46}".rstrip())
        print(f"shot  {'true':>9}  {'fitted':<17}  {worse:<26}  {better}")
    elif page:
        print_json(page)
    rows, linear = [], []
    for shot, settings in zip(range(args.shots), shots, strict=False):
        volts = record(rho, settings)
        for producer, _client in ends.values():
            producer.send_shot(volts, shot=shot)
        finals = {name: client.wait(shot, timeout_s=2 * _PATIENCE_S) for name, (_, client) in ends.items()}
        rows.append(
            {name: {key: final[key] for key in ("fidelity", "warnings")} for name, final in finals.items()}
        )
        linear.append([final.get("fidelity_linear", final["fidelity"]) for final in finals.values()])
        fitted = finals[better]["parameters"]
        if args.json:
            print_json({"shot": shot, "settings": settings, "parameters": fitted, **rows[-1]})
        else:
            plain, tracked = (
                f"{quoted_fidelity(each)} {', '.join(each['warnings'])}" for each in finals.values()
            )
            fit = "{value:7.1f} +/- {stderr:<5.1f}".format(**fitted[shown])
            print(
                f"{shot:4}  {settings[shown]:9.1f}  {fit}  {plain:<26}  {tracked}".rstrip(),
                flush=True,
            )
        time.sleep(args.seconds if args.dashboard else 0)
    means = {name: float(np.mean([row[name]["fidelity"] for row in rows])) for name in ends}
    flagged = {name: sum("misfit" in row[name]["warnings"] for row in rows) for name in ends}
    if args.json:
        print_json({"protocol": args.protocol, "shots": args.shots, "fidelity": means, "flagged": flagged})
    else:
        for name, mean in zip(ends, np.mean(linear, axis=0), strict=True):
            print(f"{name}: mean linear fidelity {mean:.4f}, {flagged[name]} of {args.shots} flagged")
