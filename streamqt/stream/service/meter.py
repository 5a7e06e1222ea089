"""How fast input comes and how far behind it the service is, from one heartbeat to the next."""

from __future__ import annotations

import math
import time

from streamqt.stream.engine.intake import Intake
from streamqt.stream.engine.status import HEARTBEAT_S
from streamqt.stream.wire.messages import Fields


class Meter:
    """input_at, beat_at: when the last frame came in, and when the last heartbeat went out."""

    def __init__(self, now: float) -> None:
        self.input_at, self.beat_at = -math.inf, now
        self._started = now
        self._behind_since = math.nan
        self._counted = now, 0, 0
        self._lag_s = 0.0
        self._rates = 0.0, 0.0, 0.0

    @property
    def was_behind(self) -> bool:
        """Whether input was waiting at the last tick."""
        return not math.isnan(self._behind_since)

    def measure(self, now: float, behind: bool, intake: Intake) -> bool:
        """Returns whether a heartbeat is due."""
        self._behind_since = min(now, self._behind_since) if behind else math.nan
        lag_s = now - self._behind_since if behind else 0.0
        if intake.sent_at is not None:
            lag_s, intake.sent_at = time.time() - intake.sent_at - (now - self.input_at), None
        self._lag_s = max(self._lag_s, lag_s)
        then, received, shots = self._counted
        if now - then < HEARTBEAT_S:
            return False
        counts, span_s = intake.counts, now - then
        self._counted, self.beat_at = (now, counts["received"], counts["shots"]), now
        self._rates = (
            (counts["received"] - received) / span_s,
            (counts["shots"] - shots) / span_s,
            self._lag_s,
        )
        self._lag_s = 0.0
        return True

    def fields(self, now: float) -> Fields:
        """Those of the status that depend on the clock."""
        idle_s = now - self.input_at if self.input_at > -math.inf else None
        rates = dict(zip(("sample_rate", "shot_rate", "lag_s"), self._rates, strict=True))
        return rates | {"idle_s": idle_s, "uptime_s": now - self._started}
