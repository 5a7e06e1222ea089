"""Sorts input frames into shots, ends the shots, and accounts for every sample."""

from __future__ import annotations

import traceback
from collections import Counter, OrderedDict
from collections.abc import Callable
from contextlib import suppress

from streamqt.errors import InputError
from streamqt.estimation.estimator import Estimator
from streamqt.stream.engine.epoch import Epoch
from streamqt.stream.engine.live_shots import LiveShot
from streamqt.stream.engine.reports import Event
from streamqt.stream.engine.shots import DriftingShot, Sender, Shot
from streamqt.stream.engine.tables import Usage
from streamqt.stream.wire import limits
from streamqt.stream.wire.messages import End, Key, Operators, Samples, Source, parse_input
from streamqt.stream.wire.receipts import Ledger

END_GRACE_S = 0.25
OVERTAKEN_S = 2.0
COUNTERS = (
    *("received", "used", "duplicate", "rejected", "queued", "clipped", "skipped", "missing"),
    *("rejected_messages", "shots", "misfits", "coalesced", "fits", "fits_failed", "fits_skipped"),
)


def fault(error: Exception, shot: Key | None = None) -> Event:
    """The event for a fault of our own. If it struck a shot that had ended, that gets no estimate."""
    place = traceback.extract_tb(error.__traceback__)[-1]
    text = f"{type(error).__name__} in {place.name}, line {place.lineno}: {error}"
    return Event("error", text) if shot is None else Event("error", text, *shot, no_estimate=True)


class Intake:
    """Hands each shot that ends with samples to `ended`, with the reason. Times are the caller's.

    unseen: the open shots with samples that no estimate has shown yet.
    keep_frames: whether open shots keep their frames, for a journal's checkpoints.
    gathering: new shots put off their passes over the plan, which `Engine.gathering` is to share.
    took_nan: whether any message has given NaN for a missing sample.
    """

    def __init__(
        self, epoch: Epoch, announce: Callable[[Event], None], ended: Callable[[Shot, str], None]
    ) -> None:
        self.epoch, self._announce, self._ended = epoch, announce, ended
        self.open: dict[Key, Shot] = {}
        self.unseen: dict[Key, Shot] = {}
        self.senders: dict[Source, Sender] = {}
        self.usage, self.ledger = Usage(), Ledger()
        self.last_source: Source | None = None
        self.last_dim: int | None = None
        self.sent_at: float | None = None
        self.keep_frames = self.gathering = self.took_nan = False
        self.counts = dict.fromkeys(COUNTERS, 0)
        self._messages = 0
        # For finished shots: below which index a sample is surely a repeat, and whether one was announced.
        self._recent: OrderedDict[Key, tuple[int, bool]] = OrderedDict()
        self._last_chunk: tuple[Estimator | None, int] = None, 0

    @property
    def dim(self) -> int | None:
        return self.epoch.settings.required_dim or self.last_dim

    def counters(self) -> dict[str, int]:
        total = Counter(self.counts)
        for shot in self.open.values():
            total.update(shot.counts())
        return {**total, "open_shots": len(self.open)}

    def _count(self, **more: int) -> None:
        for name, count in more.items():
            self.counts[name] += count

    def restart_counters(self) -> None:
        """Count from zero, but for the samples of the shots that are still open."""
        self.counts = dict.fromkeys(COUNTERS, 0)
        self.counts["received"] = sum(sum(shot.counts().values()) for shot in self.open.values())
        self.sent_at = None

    def receive(self, frame: bytes, now: float = 0.0) -> None:
        """Take in one frame, whatever it holds."""
        message = None
        try:
            message = parse_input(frame)
            if type(message) is Samples:
                self.counts["received"] += message.present
                self.sent_at = message.time
                self.took_nan |= message.skip_nan
            elif type(message) is Operators:
                self._admit_operators(message)
            if message.shot is None:
                self._share_operators(message, now)  # type: ignore[arg-type]
            else:
                self._to_shot(message, (message.source, message.shot), frame, now)
        except InputError as error:
            self._reject(message, str(error))
        except Exception as error:
            # A replay meets the same frame again, so this must not be left to whoever calls.
            self._announce(fault(error))
            self._reject(message, "the message met a fault in the service")
        self.ledger.note(frame, None if message is None else message.source)

    def refuse(self, frame: bytes, reason: str) -> None:
        """Count and report a frame without taking it in, so that it earns no receipt."""
        message = None
        with suppress(InputError):
            message = parse_input(frame)
        self.counts["received"] += message.present if isinstance(message, Samples) else 0
        self._reject(message, reason)

    def _reject(self, message: Samples | Operators | End | None, reason: str) -> None:
        samples = message.present if isinstance(message, Samples) else None
        self._count(received=not samples, rejected=samples or 1, rejected_messages=1)
        source, shot = (None, None) if message is None else (message.source, message.shot)
        self._announce(Event("rejected", reason, source, shot, samples=samples or 0))

    def _to_shot(self, message: Samples | Operators | End, key: Key, frame: bytes, now: float) -> None:
        shot = self.open.get(key)
        new = shot is None
        if shot is None:
            sender = self.senders.get(key[0]) or Sender(self.usage)
            if key[1] in sender.finished:
                return self._after_the_end(message, key)
            shot = self._new_shot(key, sender)
            if self.gathering and (planned := shot.planned):
                planned.defer()
        before = shot.received - shot.queued
        if isinstance(message, Samples):
            if isinstance(shot, LiveShot):
                self._make_room(16 * len(message.values), key[0])
            shot.add_samples(message)
            self._last_chunk = shot.estimator, len(message.values)
        elif isinstance(message, End):
            shot.sent = message.sent
        elif isinstance(shot, LiveShot):
            shot.add_operators(message)
            self._fix_dim(shot.sender, message)
        else:
            raise InputError("this shot began under a plan, so it takes no operators")
        if new:
            self._register(key, shot, now)
        if self.keep_frames:
            shot.keep(frame)
        self._advance(key, shot, before, now)

    def _new_shot(self, key: Key, sender: Sender) -> Shot:
        if self.epoch.plan is None:
            return LiveShot(*key, self.epoch, sender, self.usage)
        return (DriftingShot if self.epoch.settings.tracking else Shot)(*key, self.epoch, sender)

    def _advance(self, key: Key, shot: Shot, before: int, now: float) -> None:
        self._messages += 1
        shot.touched, shot.touched_at, self.last_source = self._messages, now, key[0]
        received, queued = shot.received, shot.queued
        if shot.arrived == shot.length:
            self.finish(key, "complete", now)
        elif shot.sent is not None and shot.arrived >= shot.sent and not queued:
            self.finish(key, "end", now)
        elif received - queued > before:
            self.counts["coalesced"] += key in self.unseen
            self.unseen[key] = shot

    def _register(self, key: Key, shot: Shot, now: float) -> None:
        while len(self.open) >= limits.open_shots(self.dim or 2):
            self.finish(min(self.open, key=lambda other: self.open[other].touched), "evicted", now)
        shot.opened_at = now
        self.open[key] = shot
        self._remember(key[0], shot.sender)

    def _remember(self, source: Source, sender: Sender) -> None:
        self.senders.pop(source, None)
        self.senders[source] = sender
        if len(self.senders) > limits.SOURCES:
            self.senders.pop(self._idle_sources(source)[0]).operators.clear()

    def _idle_sources(self, but: Source) -> list[Source]:
        busy = {but, *(source for source, _ in self.open)}
        return [source for source in self.senders if source not in busy]

    def _after_the_end(self, message: Samples | Operators | End, key: Key) -> None:
        if not isinstance(message, Samples):
            return
        advice = f"shot {key[1]} has already ended; a producer that restarts its numbering needs a new source"
        known, announced = self._recent.get(key, (0, False))
        if message.start + len(message.values) > known:
            raise InputError(f"the samples came too late: {advice}")
        self.counts["duplicate"] += message.present
        if not announced:
            self._recent[key] = known, True
            self._announce(Event("duplicate", f"repeated samples were ignored: {advice}", *key))

    def _make_room(self, nbytes: int, source: Source) -> None:
        if self.usage.nbytes + nbytes <= limits.PENDING_BYTES:
            return
        for idle in self._idle_sources(source):
            if self.senders[idle].operators.rows:
                self.senders[idle].operators.clear()
                self._announce(
                    Event("overload", "the operators of an idle source were dropped for room", idle)
                )
                if self.usage.nbytes + nbytes <= limits.PENDING_BYTES:
                    return
        raise InputError(
            f"pending operators and samples are at their limit of {limits.PENDING_BYTES:,} bytes"
        )

    def _admit_operators(self, message: Operators) -> None:
        if self.epoch.plan is not None and (message.source, message.shot) not in self.open:
            raise InputError("this service has a plan, so it takes no operators: start one without a plan")
        sender, dim = self.senders.get(message.source), message.operators.shape[-1]
        for needed in (self.epoch.settings.required_dim, self.epoch.dim, sender and sender.dim):
            if needed and needed != dim:
                raise InputError(f"the operators have dimension {dim}, but dimension {needed} is in use")
        self._make_room(message.operators.nbytes, message.source)

    def _fix_dim(self, sender: Sender, message: Operators) -> None:
        sender.dim = self.last_dim = message.operators.shape[-1]
        if self.epoch.pooled:
            self.epoch.dim = sender.dim

    def _share_operators(self, message: Operators, now: float) -> None:
        sender = self.senders.get(message.source) or Sender(self.usage)
        if len(sender.operators.starts) > 8 * limits.FRAGMENTS:
            raise InputError(f"the operators are in more blocks than the limit of {8 * limits.FRAGMENTS:,}")
        sender.operators.put(message.start, message.operators)
        self._fix_dim(sender, message)
        self._remember(message.source, sender)
        for key, shot in sorted(self.open.items(), key=lambda item: item[1].touched):
            if key[0] == message.source and isinstance(shot, LiveShot):
                before = shot.received - shot.queued
                shot.frames = None
                shot.match(message.start, message.start + len(message.operators))
                self._advance(key, shot, before, now)

    def overdue(self, now: float, timeout_s: float, behind: bool = False) -> list[tuple[Key, str]]:
        """The shots that have been silent for too long, each with its reason for `finish`.

        `behind`: input is waiting, so silence counts only as far as the source has been heard to move on.
        """
        found = []
        for key, shot in self.open.items():
            silent_s = (shot.sender.last_finished_at if behind else now) - shot.touched_at
            overtaken = not shot.queued and shot.sender.last_finished_at > shot.touched_at
            if shot.closing and silent_s > (OVERTAKEN_S if behind else END_GRACE_S):
                found.append((key, "end"))
            elif (silent_s > timeout_s and not behind) or (
                overtaken and silent_s > OVERTAKEN_S and shot.sender.finished.edges[-1] > key[1]
            ):
                found.append((key, "timeout"))
        return found

    def anticipate(self) -> None:
        """Get ready for a chunk like the last one. It changes nothing but the time that chunk takes."""
        estimator, count = self._last_chunk
        if estimator is not None:
            estimator.anticipate(count)

    def finish(self, key: Key, ended: str, now: float = 0.0) -> None:
        """End an open shot."""
        shot = self.open.pop(key)
        self.counts["coalesced"] += self.unseen.pop(key, None) is not None
        shot.sender.finish(shot.number, now)
        shot.release()
        counts, lost = shot.counts(), shot.expected() - shot.received
        unmatched = counts.pop("queued")
        self._count(**counts, rejected=unmatched, missing=lost, shots=1)
        self._recent[key] = 0 if lost or unmatched else shot.position, False
        if len(self._recent) > limits.KEPT_RESULTS:
            self._recent.popitem(last=False)
        name, announce = f"shot {shot.number}", self._announce
        if ended in ("timeout", "evicted"):
            why = "it fell silent" if ended == "timeout" else "too many shots were open"
            announce(Event("timeout", f"{name} was ended because {why}", *key, ended=ended))
        if lost:
            announce(Event("gap", f"{name} lacks {lost:,} samples", *key, missing=lost, ended=ended))
        if clipped := counts["clipped"]:
            announce(
                Event(
                    "clipped", f"{clipped:,} clipped samples of {name} were left out", *key, clipped=clipped
                )
            )
        if unmatched or shot.estimator is None:
            text = f"{unmatched:,} samples of {name} never got operators, and the service has no plan"
            announce(Event("rejected", text, *key, samples=unmatched, no_estimate=shot.estimator is None))
        if shot.estimator is not None:
            self._ended(shot, ended)
