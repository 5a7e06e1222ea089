"""Whether a service's memory stays flat over many shots: python tools/dev.py run -m tools.soak

It runs with a journal, a target and verdicts, a subscriber that never reads, a new producer every 50 shots,
and now and then a lost chunk, a repeated one and a malformed message.
"""

from __future__ import annotations

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from streamqt.cesium import LightShift, RfMicrowave
from streamqt.errors import require
from streamqt.simulation import noise_sigma, simulate_record
from streamqt.states import named_state
from streamqt.stream import Client, Producer, Subscriber

_ROUND = 50


def send_round(producer: Producer, records: list[np.ndarray], chunk: int, faulty: bool) -> None:
    for shot, volts in enumerate(records):
        if faulty and shot == 0:
            producer.send(volts[10:], shot=shot, start=10)
            producer.send(volts[10:20], shot=shot, start=10)
            producer.send(volts, shot=shot, start=len(volts))
            producer.end(shot, len(volts) - 10)
        else:
            producer.send_shot(volts, shot=shot, chunk=chunk)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--shots", type=int, default=100_000)
    parser.add_argument("--protocol", choices=("rf-microwave", "light-shift"), default="rf-microwave")
    parser.add_argument("--chunk", type=int, default=2000, help="samples in a message")
    args = parser.parse_args()
    psutil = require("psutil", "bench")
    plan = (RfMicrowave if args.protocol == "rf-microwave" else LightShift)(seed=1).plan()
    rho = named_state("cat", plan.dim)
    sigma = noise_sigma(plan, rho, 10)
    records = [simulate_record(plan, rho, sigma, seed=seed) for seed in range(_ROUND)]
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        plan.save(path := Path(folder, "plan.npz"))
        command = [sys.executable, "-m", "streamqt", "serve", str(path), f"--sigma={sigma}", "--json"]
        command += ["--target=cat", "--threshold=0.9", f"--journal={folder}/journal"]
        command += [f"--{name}=tcp://127.0.0.1:*" for name in ("input", "output", "control")]
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as service:
            try:
                assert service.stdout is not None
                endpoints, process = json.loads(service.stdout.readline()), psutil.Process(service.pid)
                # On Windows, a virtual environment's python.exe only launches the real one.
                process = max([process, *process.children()], key=lambda each: each.memory_info().rss)
                with Subscriber(endpoints["output"]), Client(endpoints["control"], 60) as client:
                    print("  shots  memory (MB)  CPU (s)")
                    rounds = max(args.shots // _ROUND, 1)
                    for done in range(1, rounds + 1):
                        with Producer(endpoints["input"], timeout_s=60) as producer:
                            send_round(producer, records, args.chunk, faulty=done % 10 == 0)
                            client.wait(_ROUND - 1, producer.source)
                        if done % max(rounds // 10, 1) == 0:
                            memory, cpu_s = process.memory_info().rss / 1e6, sum(process.cpu_times()[:2])
                            print(f"{done * _ROUND:7}  {memory:11.1f}  {cpu_s:7.0f}", flush=True)
                            # As a lab would prune a journal, so that the run fits on any disk.
                            for segment in sorted(Path(folder, "journal").glob("*.sqtj"))[:-2]:
                                segment.unlink()
                    status = client.status()
                names = ("shots", "solves", "received", "used", "duplicate", "rejected", "missing")
                print(", ".join(f"{name} {status[name]:,}" for name in names))
            finally:
                service.terminate()
                service.wait()


if __name__ == "__main__":
    main()
