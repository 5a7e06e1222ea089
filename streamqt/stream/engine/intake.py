"""Sorts input frames into shots, ends the shots, and accounts for every sample."""

from __future__ import annotations

from collections import Counter, OrderedDict
from collections.abc import Callable
from contextlib import suppress

from streamqt.errors import InputError
from streamqt.estimation.estimator import Estimator
from streamqt.stream.engine.channel import Epoch
from streamqt.stream.engine.planless import PlanlessShot
from streamqt.stream.engine.reports import Report, event, fault
from streamqt.stream.engine.shots import DriftingShot, Metadata, Shot, SourceState, UnnamedShot
from streamqt.stream.engine.tables import Usage
from streamqt.stream.wire import limits
from streamqt.stream.wire.messages import End, Fields, Key, Operators, Samples, Source, parse_input
from streamqt.stream.wire.receipts import Ledger

END_GRACE_S = 0.25
OVERTAKEN_S = 2.0
COUNTERS = (
    *("received", "used", "duplicate", "rejected", "queued", "clipped", "skipped", "missing"),
    *("rejected_messages", "shots", "misfits", "coalesced", "fits", "fits_failed", "fits_skipped"),
)


class Intake:
    """Hands each shot that ends with samples to `ended`, with the reason. Times are the caller's.

    unseen: the open shots with samples that no estimate has shown yet.
    keep_frames: whether open shots keep their frames, for a journal's checkpoints.
    version: of the first journal format whose readers would take all the input so far as it is taken here.
    """

    def __init__(
        self, epoch: Epoch, announce: Callable[[Report], None], ended: Callable[[Shot, str], None]
    ) -> None:
        self.epoch, self._announce, self._ended = epoch, announce, ended
        self.open: dict[Key, Shot] = {}
        self.unseen: dict[Key, Shot] = {}
        self.sources: dict[Source, SourceState] = {}
        self.usage, self.ledger = Usage(), Ledger()
        self.last_source: Source | None = None
        self.last_dim: int | None = None
        self.sent_at: float | None = None
        self.keep_frames = False
        self.version = 1
        self.counts = dict.fromkeys(COUNTERS, 0)
        self._messages = 0
        # For finished shots: below which index a sample is surely a repeat, and whether one was announced.
        self._recent: OrderedDict[Key, tuple[int, bool]] = OrderedDict()
        # Shots whose metadata was refused, and why.
        self.refused: dict[Key, str] = {}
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
                if message.skip_nan or message.metadata:
                    self.version = max(self.version, 3 if message.metadata else 2)
            elif type(message) is Operators:
                self._admit_operators(message)
            if message.shot is None:
                self._share_operators(message, now)  # type: ignore[arg-type]
            else:
                self._to_shot(message, (message.source, message.shot), frame, now)
        except InputError as error:
            self._reject(message, str(error), type(message) is Samples and self._disown(message, str(error)))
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

    def _reject(self, message: Samples | Operators | End | None, reason: str, lost: bool = False) -> None:
        samples = message.present if isinstance(message, Samples) else None
        self._count(received=not samples, rejected=samples or 1, rejected_messages=1)
        about = {} if message is None else {"source": message.source, "shot": message.shot}
        more = {"no_estimate": True} if lost else {}
        self._announce(event("rejected", reason, None, **about, samples=samples or 0, **more))

    def _to_shot(self, message: Samples | Operators | End, key: Key, frame: bytes, now: float) -> None:
        shot = known = self.open.get(key)
        if shot is None and key[1] in self._source(key[0]).finished:
            return self._after_the_end(message, key)
        fields = message.metadata if type(message) is Samples else None
        if self.refused and key in self.refused and not fields:
            if type(message) is End:
                return None
            raise InputError(f"an earlier message of this shot was refused: {self.refused[key]}")
        metadata = self._metadata(fields, key, shot) if shot is None or fields else None
        if shot is None or (metadata and metadata.channel and type(shot) is UnnamedShot):
            assert metadata is not None
            shot = self._new_shot(key, metadata, known)
        before = shot.received - shot.queued
        if type(message) is Samples:
            if type(shot) is UnnamedShot:
                self._make_room(nbytes := 1024 + 8 * len(frame), key[0])
                shot.hold(message, nbytes)
            else:
                if type(shot) is PlanlessShot:
                    self._make_room(16 * len(message.values), key[0])
                shot.add_samples(message)
                self._last_chunk = shot.estimator, len(message.values)
        elif isinstance(message, End):
            shot.sent = message.sent
        elif isinstance(shot, PlanlessShot) and isinstance(message, Operators):
            shot.add_operators(message)
            self._fix_dim(shot.origin, message)
        else:
            raise InputError("this shot began under a plan, so it takes no operators")
        if metadata is not None:
            shot.describe(metadata)
            shot.told = (known.told if known else set()) | (fields or {}).keys()
            self.refused.pop(key, None)
        if shot is not known:
            self._register(key, shot, known, now)
        if self.keep_frames:
            shot.keep(frame)
        self._advance(key, shot, before, now)

    def _source(self, source: Source) -> SourceState:
        return self.sources.get(source) or SourceState(self.usage)

    def _metadata(self, fields: Fields | None, key: Key, shot: Shot | None) -> Metadata:
        """All that has come with a shot, once a message has added these fields."""
        epoch = self.epoch if shot is None else shot.epoch
        metadata = Metadata(epoch.channel(None)) if shot is None else shot.metadata
        if not fields:
            return metadata
        for held in reversed(shot.messages if type(shot) is UnnamedShot else []):
            fields = fields | (held.metadata or {})
        dim = (shot and shot.dim) or self._source(key[0]).dim or epoch.settings.required_dim
        metadata = metadata.with_fields(fields, epoch, dim)
        if metadata.channel and epoch.settings.pooled:
            epoch.group(metadata.group(epoch))
        return metadata

    def _disown(self, message: Samples, reason: str) -> bool:
        """Refuse a whole shot, if what was to travel with it is lost with this refused message.

        Without its tags or target, the rest would join the wrong pool or get the wrong score.
        """
        shot = self.open.get(key := (message.source, message.shot))
        new = (message.metadata or {}).keys() - (shot.told if shot else ())
        if not new or (shot is None and key[1] in self._source(key[0]).finished):
            return False
        self.refused[key] = reason
        if len(self.refused) > limits.KEPT_RESULTS:
            del self.refused[next(iter(self.refused))]
        if shot is not None:
            del self.open[key]
            self.unseen.pop(key, None)
            self._count(rejected=sum(shot.counts().values()))
            shot.release()
        return True

    def _new_shot(self, key: Key, metadata: Metadata, unnamed: Shot | None) -> Shot:
        epoch, origin = (unnamed.epoch, unnamed.origin) if unnamed else (self.epoch, self._source(key[0]))
        if metadata.channel is None:
            return UnnamedShot(key, epoch, origin, self.usage)
        if metadata.channel.plan is None:
            return PlanlessShot(key, epoch, metadata.channel, origin, self.usage)
        return (DriftingShot if epoch.settings.tracking else Shot)(key, epoch, metadata.channel, origin)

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

    def _register(self, key: Key, shot: Shot, unnamed: Shot | None, now: float) -> None:
        if isinstance(unnamed, UnnamedShot):
            shot.sent, shot.frames, shot.frame_bytes = unnamed.sent, unnamed.frames, unnamed.frame_bytes
            self.open.pop(key).release()
            for message in unnamed.messages:
                try:
                    shot.add_samples(message)
                except InputError as error:
                    self._reject(message, str(error))
        while len(self.open) >= limits.open_shots(self.dim or shot.dim or 2):
            self.finish(min(self.open, key=lambda other: self.open[other].touched), "evicted", now)
        shot.opened_at = now
        self.open[key] = shot
        self._remember(key[0], shot.origin)

    def _remember(self, source: Source, origin: SourceState) -> None:
        self.sources.pop(source, None)
        self.sources[source] = origin
        if len(self.sources) > limits.SOURCES:
            self.sources.pop(self._idle_sources(source)[0]).operators.clear()

    def _idle_sources(self, but: Source) -> list[Source]:
        busy = {but, *(source for source, _ in self.open)}
        return [source for source in self.sources if source not in busy]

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
            self._announce(event("duplicate", f"repeated samples were ignored: {advice}", key))

    def _make_room(self, nbytes: int, source: Source) -> None:
        if self.usage.nbytes + nbytes <= limits.PENDING_BYTES:
            return
        for idle in self._idle_sources(source):
            if self.sources[idle].operators.rows:
                self.sources[idle].operators.clear()
                self._announce(
                    event("overload", "the operators of an idle source were dropped for room", source=idle)
                )
                if self.usage.nbytes + nbytes <= limits.PENDING_BYTES:
                    return
        raise InputError(
            f"pending operators and samples are at their limit of {limits.PENDING_BYTES:,} bytes"
        )

    def _admit_operators(self, message: Operators) -> None:
        if self.epoch.plan is not None and (message.source, message.shot) not in self.open:
            raise InputError("this service has a plan, so it takes no operators: start one without a plan")
        origin, dim = self.sources.get(message.source), message.operators.shape[-1]
        for needed in (self.epoch.settings.required_dim, self.epoch.dim, origin and origin.dim):
            if needed and needed != dim:
                raise InputError(f"the operators have dimension {dim}, but dimension {needed} is in use")
        self._make_room(message.operators.nbytes, message.source)

    def _fix_dim(self, origin: SourceState, message: Operators) -> None:
        origin.dim = self.last_dim = message.operators.shape[-1]
        if self.epoch.settings.pooled:
            self.epoch.dim = origin.dim

    def _share_operators(self, message: Operators, now: float) -> None:
        origin = self._source(message.source)
        if len(origin.operators.starts) > 8 * limits.FRAGMENTS:
            raise InputError(f"the operators are in more blocks than the limit of {8 * limits.FRAGMENTS:,}")
        origin.operators.put(message.start, message.operators)
        self._fix_dim(origin, message)
        self._remember(message.source, origin)
        for key, shot in sorted(self.open.items(), key=lambda item: item[1].touched):
            if key[0] == message.source and isinstance(shot, PlanlessShot):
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
            silent_s = (shot.origin.last_finished_at if behind else now) - shot.touched_at
            overtaken = not shot.queued and shot.origin.last_finished_at > shot.touched_at
            if shot.closing and silent_s > (OVERTAKEN_S if behind else END_GRACE_S):
                found.append((key, "end"))
            elif (silent_s > timeout_s and not behind) or (
                overtaken and silent_s > OVERTAKEN_S and shot.origin.finished.edges[-1] > key[1]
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
        shot.origin.finish(key[1], now)
        counts, lost, empty = shot.counts(), shot.expected() - shot.received, shot.estimator is None
        shot.touched_at, self._last_chunk = now, (None, 0) if type(shot) is DriftingShot else self._last_chunk
        shot.release()
        unmatched = counts.pop("queued")
        self._count(**counts, rejected=unmatched, missing=lost, shots=1)
        self._recent[key] = 0 if lost or unmatched else shot.position, False
        if len(self._recent) > limits.KEPT_RESULTS:
            self._recent.popitem(last=False)
        name, announce = f"shot {key[1]}", self._announce
        if ended in ("timeout", "evicted"):
            why = "it fell silent" if ended == "timeout" else "too many shots were open"
            announce(event("timeout", f"{name} was ended because {why}", key, ended=ended))
        if lost:
            announce(event("gap", f"{name} lacks {lost:,} samples", key, missing=lost, ended=ended))
        if clipped := counts["clipped"]:
            announce(
                event("clipped", f"{clipped:,} clipped samples of {name} were left out", key, clipped=clipped)
            )
        if unmatched or empty:
            text = f"{unmatched:,} samples of {name} {shot.unused}"
            announce(event("rejected", text, key, samples=unmatched, no_estimate=empty))
        if not empty:
            self._ended(shot, ended)
