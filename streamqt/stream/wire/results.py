"""The recent output, kept for late joiners and for the control socket."""

from __future__ import annotations

from collections import OrderedDict, deque

from streamqt.stream.wire import limits
from streamqt.stream.wire.messages import Fields, Key

_ANSWERS = {"verdict", "precise"}
_AT_CONFIDENCE = {"fidelity_interval", "fidelity_bounds", *_ANSWERS}
_ABOUT_TARGET = {"fidelity", "fidelity_linear", "fidelity_stderr", "fidelity_budget", *_AT_CONFIDENCE}
_HISTORY = (
    *("source", "shot", "number", "time", "rank", "chi2", "dof", "expected_error", "purity", "misfit"),
    *("warnings", "observables", "parameters", "pinned", "misfit_size", "purity_linear", "purity_stderr"),
    *("gain", "gain_stderr", "epoch", "mode", "shots", "samples", "position", "tags", "plan", "group"),
    *("target_id", "target_name", "own_target", *sorted(_ABOUT_TARGET)),
)
_PROCESS_HISTORY = ("shots", "fidelity_linear", "fidelity_stderr", "fidelity", "warnings")


def _without(fields: Fields, names: set[str]) -> Fields:
    """A new target for the service leaves alone the shots that brought their own."""
    if names is _ABOUT_TARGET and fields.get("own_target"):
        return fields
    return {name: value for name, value in fields.items() if name not in names}


def outdated_fields(changed: list[str]) -> set[str]:
    """The fields of earlier estimates that would mislead beside these changed settings."""
    if "target" in changed:
        return _ABOUT_TARGET
    if "confidence" in changed:
        return _AT_CONFIDENCE
    return _ANSWERS if {"threshold", "precision"} & set(changed) else set()


class RecentOutput:
    """`outcomes` holds, for recent shots, the final physical estimate or the reason that there is none.

    groups, process: of the latest epoch, the last entry of `history` for each group, and a gate's fidelities.
    """

    def __init__(self) -> None:
        self.newest: dict[str, Fields] = {}
        self.newest_final: dict[str, Fields] = {}
        self.outcomes: OrderedDict[Key, Fields | str] = OrderedDict()
        self.history: deque[Fields] = deque(maxlen=limits.HISTORY_SHOTS)
        self.groups: dict[object, Fields] = {}
        self.process: list[Fields] = []

    def _settle(self, fields: Fields, outcome: Fields | str) -> None:
        self.outcomes[fields["source"], fields["shot"]] = outcome
        if len(self.outcomes) > limits.KEPT_RESULTS:
            self.outcomes.popitem(last=False)

    def add(self, topic: str, fields: Fields, outdated: set[str] | None = None) -> None:
        if topic == "event":
            if fields.get("no_estimate"):
                self._settle(fields, fields["message"])
            elif fields["kind"] == "journal":
                self.newest[topic] = fields
        elif topic == "process":
            if self.newest.get(topic, fields)["epoch"] != fields["epoch"]:
                self.process = []
            if len(self.process) >= limits.HISTORY_SHOTS:
                del self.process[1:-1:2]
            self.newest[topic] = fields
            self.process.append({name: fields[name] for name in _PROCESS_HISTORY if name in fields})
        elif topic != "status":
            self.newest[topic] = shown = _without(fields, outdated) if outdated else fields
            if "number" in fields and topic in ("linear", "physical"):
                self.newest_final[topic] = shown
                if topic == "physical":
                    self._settle(fields, fields)
                    self._remember(fields if outdated is _ABOUT_TARGET else shown)

    def _remember(self, fields: Fields) -> None:
        self.history.append(entry := {name: fields[name] for name in _HISTORY if name in fields})
        if "group" in entry and entry["mode"] != "single":
            epoch = next(iter(self.groups.values()), entry)["epoch"]
            if entry["epoch"] >= epoch:
                self.groups = self.groups if entry["epoch"] == epoch else {}
                self.groups[len(fields["rho"]), entry["group"]] = entry

    def new_epoch(self) -> None:
        self.groups, self.process = {}, []
        self.newest.pop("process", None)

    def forget(self, names: set[str]) -> None:
        """The history keeps its fidelities under a new target, since each says which one it is to."""
        if "fidelity_bounds" in names:
            self.newest.pop("convergence", None)
        for table in (self.newest, self.newest_final):
            for topic in {"linear", "physical"} & set(table):
                table[topic] = _without(table[topic], names)
        if names and names is not _ABOUT_TARGET:
            self.history = deque((_without(entry, names) for entry in self.history), limits.HISTORY_SHOTS)

    def catch_up(self, topic: str) -> list[Fields]:
        """What a new subscriber to this topic gets first."""
        if topic == "history":
            return [
                {"shots": list(self.history), "groups": list(self.groups.values()), "process": self.process}
            ]
        newest, final = self.newest.get(topic), self.newest_final.get(topic)
        if newest is None:
            return []
        return [final, newest] if topic == "physical" and final and not newest["final"] else [newest]
