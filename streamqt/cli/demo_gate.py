"""`streamqt demo --gate`: a flawed pulse is measured live, and its flaws are found."""

from __future__ import annotations

import argparse
import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import expm

from streamqt.cli.console import log, print_json
from streamqt.errors import StreamqtError
from streamqt.formatting import rows_text, with_error
from streamqt.plan import Plan
from streamqt.process import standard_inputs
from streamqt.simulation import noise_sigma, simulate_record
from streamqt.stream import Client, Producer, Server

# The pulse turns too far and a stray field follows it, in radians. Then the atoms depolarise by a share.
_FLAWS, _DEPOLARISED = {"Fx": 0.03, "Fz": -0.02}, 0.01
_LINES_A_ROUND = 4
_PATIENCE_S = 300.0


def _solved(client: Client, shots: int) -> dict[str, Any]:
    deadline = time.monotonic() + _PATIENCE_S
    while (fields := client.latest("process") or {}).get("physical_shots") != shots:
        if time.monotonic() > deadline:
            raise StreamqtError("the service gave no physical estimate of the gate")
        time.sleep(0.1)
    return fields


def show_gate(args: argparse.Namespace, plan: Plan, dashboard: Callable[[str], dict[str, Any]]) -> None:
    """Send `args.shots` rounds of the standard inputs. `dashboard` opens the page for a service's output."""
    dim, rng, inputs = plan.dim, np.random.default_rng(args.seed), standard_inputs(plan.dim)
    gate = expm(-0.5j * math.pi * plan.observables["Fx"])
    error = expm(-1j * sum(angle * plan.observables[name] for name, angle in _FLAWS.items()))
    truth = (1 - _DEPOLARISED) * abs(np.trace(error) / dim) ** 2 + _DEPOLARISED / dim**2
    sigma = float(np.mean([noise_sigma(plan, ket, args.snr) for ket in inputs]))
    shots = args.shots * len(inputs)
    log(f"A simulated π/2 pulse on {dim} levels at snr {args.snr:g}: {shots} shots of {len(inputs)} inputs.")
    with (
        Server(plan, sigma, gate=gate) as server,
        Producer(server.input) as producer,
        Client(server.control, _PATIENCE_S) as client,
    ):
        if args.dashboard and (page := dashboard(server.output)) and args.json:
            print_json(page)
        if not args.json:
            print("shots  inputs  process fidelity")
        start = time.monotonic()
        for shot, ket in enumerate(np.tile(inputs, (args.shots, 1))):
            output = error @ gate @ ket
            rho = (1 - _DEPOLARISED) * np.outer(output, output.conj()) + _DEPOLARISED * np.eye(dim) / dim
            producer.send_shot(simulate_record(plan, rho, sigma, seed=rng), shot=shot, prepared=ket)
            fields = client.wait(shot, producer.source, topic="process")
            if args.json:
                print_json(
                    {"topic": "process", **{k: v for k, v in fields.items() if not hasattr(v, "shape")}}
                )
            elif (shots - shot - 1) % max(len(inputs) // _LINES_A_ROUND, 1) == 0:
                figure = with_error(fields["fidelity_linear"], fields["fidelity_stderr"])
                row = f"{fields['shots']:5}  {fields['inputs']:6}  {figure}  {', '.join(fields['warnings'])}"
                print(row.rstrip(), flush=True)
            time.sleep(max(start + args.seconds * (shot + 1) / len(inputs) - time.monotonic(), 0))
        final = _solved(client, shots)
        time.sleep(2.0 * args.dashboard)  # For the browser to fetch it.
    if args.json:
        names = (
            "shots",
            "inputs",
            "fidelity",
            "fidelity_linear",
            "fidelity_stderr",
            "error_terms",
            "warnings",
        )
        print_json({"protocol": args.protocol, "truth": truth, **{name: final[name] for name in names}})
        return
    found = {"process fidelity": (final["fidelity_linear"], final["fidelity_stderr"], truth)}
    found["incoherent error"] = final["incoherent"], final["incoherent_stderr"], _DEPOLARISED * (1 - dim**-2)
    for name in ("Fx", "Fy", "Fz"):
        term = final["error_terms"][name]
        found[f"{name} (rad)"] = term["value"], term["stderr"], _FLAWS.get(name, 0.0)
    rows = [
        (name, f"{with_error(x, stderr):<26} truly {true:.5f}") for name, (x, stderr, true) in found.items()
    ]
    rows.append(("physical fidelity", f"{final['fidelity']:.5f} (biased low)"))
    print(rows_text("The gate", rows + [("WARNING", text) for text in final["doubts"]]))
