"""What a journal should hold and does not.

Finished shots are numbered without gaps, and checkpoints and notes say how far the count had got. So the
numbers that have no estimate are exactly the shots that are lost, whatever took them.
"""

from __future__ import annotations

from streamqt.sampling import Spans
from streamqt.stream.journal.segments import Damage
from streamqt.stream.wire.messages import Fields, Key, brief

_MOST_NAMED = 20


def _numbers(low: int, stop: int) -> str:
    return (
        f"shot number {low}"
        if stop == low + 1
        else f"the {stop - low:,} shots of numbers {low} to {stop - 1}"
    )


class Losses:
    """Filled in by a pass over the records.

    plans: a line for each that cannot be read.
    given_up: the shots that a tracker had no time for. Their samples are there, but they have no estimate.
    holes: how often writing had failed.
    absent: the ranges of segments that were deleted from between others.
    """

    def __init__(self) -> None:
        self.damage: list[Damage] = []
        self.plans: list[str] = []
        self.holes = 0
        self.given_up: list[Key] = []
        self.absent: list[tuple[int, int]] = []
        self._recorded = {"linear": Spans(), "physical": Spans()}
        self._any = Spans()
        # Shots before the first number are in segments that were moved away.
        self._first: int | None = None
        self._finished = 0
        # The shot that ends each run of recorded numbers, by the number after it.
        self._before: dict[int, Key] = {}

    def reached(self, finished: int) -> None:
        """So many shots had finished at this point of the journal."""
        self._first = finished if self._first is None else self._first
        self._finished = max(self._finished, finished)

    def result(self, topic: str, fields: Fields) -> None:
        number = fields["number"]
        self.reached(number)
        self.reached(number + 1)
        self._recorded[topic].add(number, number + 1)
        self._any.add(number, number + 1)
        self._before.pop(number, None)
        if number + 1 not in self._any:
            self._before[number + 1] = fields["source"], fields["shot"]

    def _gaps(self, numbers: Spans) -> list[tuple[int, int]]:
        first = self._first or 0
        return numbers.absent(first, self._finished) if self._finished > first else []

    @property
    def shots(self) -> list[tuple[int, int]]:
        """The numbers of the shots that have no estimate at all, as half-open ranges."""
        return self._gaps(self._any)

    @property
    def harmed(self) -> bool:
        """A torn tail alone is what a crash leaves, and held nothing that was published."""
        return bool(self.shots or self.holes or self.absent or not all(item.torn for item in self.damage))

    def given_up_line(self) -> str:
        named = ", ".join(f"{shot} of {brief(source)}" for source, shot in self.given_up[:5])
        return (
            f"the service gave up {len(self.given_up)} shots without fitting them, so they have no estimate "
            f"and no number: shots {named}{', and more, which --json lists' * (len(self.given_up) > 5)}"
        )

    def lines(self) -> list[str]:
        lines = [*map(str, self.damage), *self.plans]
        for low, stop in self.absent[:_MOST_NAMED]:
            lines.append(f"{stop - low:,} segments are missing from the middle, from {low:010}.sqtj on")
        if self.holes:
            times = "once" if self.holes == 1 else f"{self.holes} times"
            lines.append(f"writing failed {times}, as on a full disk; what came meanwhile is not recorded")
        for low, stop in self.shots[:_MOST_NAMED]:
            key = self._before.get(low)
            after = f", after shot {key[1]} of source {brief(key[0])}" if key else ""
            lines.append(f"lost: the estimates of {_numbers(low, stop)}{after}")
        if len(self.shots) > _MOST_NAMED:
            lines.append(f"lost: {len(self.shots) - _MOST_NAMED:,} more runs of shots, which --json lists")
        # In an unharmed journal, a shot without a physical estimate was skipped or is being solved.
        for topic, numbers in self._recorded.items() if self.harmed else ():
            gone = Spans([edge for span in self.shots for edge in span])
            halves = [part for gap in self._gaps(numbers) for part in gone.absent(*gap)]
            lines += [
                f"no {topic} estimate is recorded of {_numbers(*part)}" for part in halves[:_MOST_NAMED]
            ]
        return lines
