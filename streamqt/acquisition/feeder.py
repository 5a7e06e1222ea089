"""The sending half of acquisition, whatever the source."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from streamqt.errors import InputError
from streamqt.plan import Plan
from streamqt.records.aligner import Aligner
from streamqt.records.metadata import Metadata, from_tag
from streamqt.records.options import RecordOptions
from streamqt.sampling import Record
from streamqt.states import is_state_file
from streamqt.stream import Client, Producer, ServiceTimeout

_CHECK_INTERVAL_S = 1.0


@dataclass
class Feeder:
    """Sends shots, counts them and reports each. Without a `client` nothing comes back from the service.

    plan: the service's, which is otherwise asked for. metadata: for shots that have none of their own.
    speed: as a multiple of real time; by default, as fast as the service takes them.
    limit: the number of shots after which it is `done`.
    log: gets each note and error. report: gets what was sent of each shot, and its estimate if that came.
    """

    producer: Producer
    client: Client | None
    options: RecordOptions
    plan: Plan | None = None
    metadata: Metadata = field(default_factory=Metadata)
    sigma: float | None = None
    chunk: int = 100
    speed: float | None = None
    limit: int | None = None
    timeout_s: float = 60.0
    log: Callable[[str], object] = print
    report: Callable[[dict[str, Any], Mapping[str, Any]], object] = lambda sent, estimate: None

    def __post_init__(self) -> None:
        self.shots = self.failures = 0
        self.status = self.client.status() if self.client else {}
        self._noted: set[str] = set()
        self._begun: int | None = None
        self._checked_at = time.perf_counter()
        # What is wrong for every shot is refused before any is read.
        name = self.metadata.plan
        if not from_tag(name) and (name or len(self.status.get("plans", ())) < 2):
            for state in (self.metadata.target, self.metadata.prepared):
                self.aligner(name).state(None if from_tag(state) else state)

    @property
    def done(self) -> bool:
        return self.limit is not None and self.shots >= self.limit

    def aligner(self, name: str | None) -> Aligner:
        """For the service's plan of that name."""
        own = None if self.plan is None else Aligner.of(self.plan, self.options, rebuild=False)
        if own and not self.client:
            return own
        served = Aligner.of_status(self.status, name, self.options)
        if own and own.grid != served.grid:
            raise InputError(f"the plan given has {own.grid}, but the service's plan has {served.grid}")
        return served

    def check_service(self) -> None:
        """Now and then, make sure that the service is still there, with the same sample times."""
        if self.client and time.perf_counter() - self._checked_at >= _CHECK_INTERVAL_S:
            status, self._checked_at = self.client.status(), time.perf_counter()
            for name in self.status.get("plans") or [None]:
                old, new = (
                    Aligner.of_status(each, name, self.options).grid for each in (self.status, status)
                )
                if old != new:
                    raise InputError(f"the service's plan has changed from {old} to {new}; start feed again")
            self.status = status

    def described(self, own: Metadata, settings: Mapping[str, Any], path: Path) -> Metadata:
        """All that a shot takes along, with the settings in its file. The service would drop a bad state."""
        needed = filter(None, [self.status.get("group_by")])
        found, notes = own.over(self.metadata).in_file(settings, path.parent, [*needed])
        self._note(notes, str(path))
        aligner = self.aligner(found.plan)

        def checked(state: Any) -> Any:
            rho = aligner.state(state)
            return state if isinstance(state, str) and not is_state_file(state) else rho

        return found._replace(target=checked(found.target), prepared=checked(found.prepared))

    def _note(self, notes: tuple[str, ...], origin: str) -> None:
        for note in (note for note in notes if note not in self._noted):
            self._noted.add(note)
            self.log(f"streamqt: note: {origin}: {note}")

    def fail(self, reason: str) -> None:
        self.failures += 1
        self.log(f"streamqt: error: {reason}")

    def send(self, shot: int, record: Record, metadata: Metadata, origin: str) -> int:
        """Send the record's finite samples, and return how many those are."""
        self._note(record.notes, origin)
        sigma, sent, began = self.sigma and self.sigma * record.noise_scale, 0, time.perf_counter()
        pace_hz = self.speed and self.speed * self.aligner(metadata.plan).grid.sample_rate_hz
        whole: dict[str, Any] = metadata._asdict() | {"tags": metadata.tags or None}
        for start, values in record.runs():
            for first in range(0, len(values), self.chunk):
                part = values[first : first + self.chunk]
                if pace_hz:
                    due = began + (start + first + len(part) - record.start) / pace_hz
                    time.sleep(max(0.0, due - time.perf_counter()))
                about = {} if shot == self._begun else whole
                self.producer.send(part, shot=shot, start=start + first, sigma=sigma, **about)
                self._begun = shot
            sent += len(values)
        return sent

    def end(self, shot: int, sent: int, origin: str, loss: str, expected: int) -> None:
        """End a shot of a source that cannot wait. A count beyond what came tells of a lost tail."""
        self.producer.end(shot, expected if loss else sent)
        if loss:
            self.fail(f"shot {shot}: {loss}")
        self._count({"shot": shot, "origin": origin, "sent": sent, **({"loss": loss} if loss else {})}, {})

    def send_whole(self, record: Record, metadata: Metadata, origin: str) -> dict[str, Any]:
        """Send a shot and await its estimate, so that the service is never outrun."""
        self.check_service()
        self.producer.end(shot := self.shots, sent := self.send(shot, record, metadata, origin))
        try:
            estimate = self.client.wait(shot, self.producer.source, self.timeout_s) if self.client else {}
        except ServiceTimeout as error:
            raise ServiceTimeout(
                f"{error}. Do --input and --control name the same running service?"
            ) from None
        self._count({"shot": shot, "origin": origin, "sent": sent}, estimate)
        return estimate

    def _count(self, fields: dict[str, Any], estimate: Mapping[str, Any]) -> None:
        self.shots += 1
        self.report({"source": self.producer.source, **fields}, estimate)
