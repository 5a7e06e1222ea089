"""The sending half of `streamqt feed`, whatever the source."""

from __future__ import annotations

import argparse
import time
from typing import Any

from streamqt.cli.console import log, print_json
from streamqt.errors import InputError
from streamqt.formatting import with_error
from streamqt.labels import printable
from streamqt.records.aligner import Aligner
from streamqt.records.options import RecordOptions
from streamqt.sampling import Record
from streamqt.stream import Client, Producer, ServiceTimeout

_CHECK_INTERVAL_S = 1.0
_RESULT_TIMEOUT_S = 60.0
_REPORTED = (
    "shots",
    "fidelity",
    "fidelity_linear",
    "fidelity_stderr",
    "fidelity_bounds",
    "parameters",
    "purity",
    "chi2",
    "dof",
    "verdict",
    "warnings",
)


def service_aligner(client: Client, options: RecordOptions) -> Aligner:
    """All that feeding needs of the service's plan."""
    plan = client.status()["plan"]
    if plan is None:
        raise InputError("the service has no plan, so recorded samples would mean nothing to it")
    return Aligner.of_status(plan, options)


class Feeder:
    """Sends shots, counts them and reports each. Without a `client` nothing comes back from the service."""

    def __init__(
        self, producer: Producer, client: Client | None, aligner: Aligner, args: argparse.Namespace
    ) -> None:
        self.aligner, self.grid = aligner, aligner.grid
        self.shots = 0
        self.failures = 0
        self._producer = producer
        self._client = client
        self._args = args
        self._noted: set[str] = set()
        self._checked_at = time.monotonic()

    @property
    def done(self) -> bool:
        return self._args.shots is not None and self.shots >= self._args.shots

    def fail(self, reason: str) -> None:
        self.failures += 1
        log(f"streamqt: error: {printable(reason, 2000)}")

    def check_service(self) -> None:
        """Now and then, make sure that the service is still there, with the same sample times."""
        if self._client is None or time.monotonic() - self._checked_at < _CHECK_INTERVAL_S:
            return
        if (serving := service_aligner(self._client, self.aligner.options).grid) != self.grid:
            raise InputError(
                f"the service's plan has changed from {self.grid} to {serving}; start feed again"
            )
        self._checked_at = time.monotonic()

    def send(self, shot: int, record: Record, origin: str, chunk: int | None = None) -> int:
        """Send the record's finite samples, and return how many those are."""
        for note in record.notes:
            if note not in self._noted:
                self._noted.add(note)
                log(printable(f"streamqt: note: {origin}: {note}", 2000))
        args, sent, began = self._args, 0, time.monotonic()
        size = chunk or args.chunk
        sigma = args.sigma and args.sigma * record.noise_scale
        for start, values in record.runs():
            for first in range(0, len(values), size):
                part = values[first : first + size]
                if args.speed:
                    due_s = (start + first + len(part) - record.start) / self.grid.sample_rate_hz / args.speed
                    time.sleep(max(0.0, began + due_s - time.monotonic()))
                self._producer.send(part, shot=shot, start=start + first, sigma=sigma)
            sent += len(values)
        return sent

    def end(self, shot: int, sent: int, origin: str, *, loss: str = "", wait: bool = False) -> None:
        """End a shot. With `wait` its estimate is awaited and shown, so the service is never outrun."""
        # A count beyond what came is how the service learns of a lost tail.
        self._producer.end(shot, self.grid.samples if loss else sent)
        self.shots += 1
        fields: dict[str, Any] = {
            "source": self._producer.source,
            "shot": shot,
            "origin": origin,
            "sent": sent,
        }
        if loss:
            fields["loss"] = loss
            self.fail(f"shot {shot}: {loss}")
        if wait and self._client is not None:
            fields |= self._result(self._client, shot)
        if self._args.json:
            print_json(fields)
            return
        line = f"shot {shot}  {origin}  {sent} samples"
        line += f"  fidelity {fields['fidelity']:.4f}" if "fidelity" in fields else ""
        if "fidelity_stderr" in fields:
            line += f" (linear {with_error(fields['fidelity_linear'], fields['fidelity_stderr'])})"
        line += f"  purity {fields['purity']:.4f}" if "purity" in fields else ""
        line += f"  (over {fields['shots']} shots)" if fields.get("shots", 1) > 1 else ""
        line += f"  {fields['verdict']}" if "verdict" in fields else ""
        line += f"  WARNING: {', '.join(fields['warnings'])}" if fields.get("warnings") else ""
        print(printable(line, 2000), flush=True)

    def _result(self, client: Client, shot: int) -> dict[str, Any]:
        try:
            estimate = client.wait(shot, self._producer.source, _RESULT_TIMEOUT_S)
        except ServiceTimeout as error:
            raise ServiceTimeout(
                f"{error}. Do --input and --control name the same running service?"
            ) from None
        return {name: estimate[name] for name in _REPORTED if estimate.get(name) is not None}

    def send_whole(self, record: Record, origin: str) -> None:
        self.check_service()
        self.end(self.shots, self.send(self.shots, record, origin), origin, wait=True)
