"""What goes with a shot besides its samples, from the caller, a table of files or the shot's own file."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from types import MappingProxyType
from typing import Any, NamedTuple

from streamqt.errors import InputError
from streamqt.labels import printable
from streamqt.states import is_state_file
from streamqt.tags import Tag, fitting_tags

# "tag:NAME" stands for whatever each shot has under that name.
_FROM_TAG = "tag:"


def from_tag(value: Any) -> str | None:
    """The NAME of "tag:NAME"."""
    return value.removeprefix(_FROM_TAG) if isinstance(value, str) and value.startswith(_FROM_TAG) else None


def beside(state: Any, folder: Path) -> Any:
    """A state as a file in `folder` names it: any path counts from there."""
    if not isinstance(state, str) or from_tag(state) or not is_state_file(state):
        return state
    return str(folder / state.replace("\\", "/"))


def look_up(tags: Mapping[str, Any], name: str, purpose: str) -> Any:
    """The tag of that name, or else the one that differs from it only in case, spaces and underscores."""

    def plain(text: str) -> str:
        return text.casefold().replace(" ", "_")

    alike = [name] if name in tags else [key for key in tags if plain(key) == plain(name)]
    if len(alike) != 1:
        known = f"it has {printable(', '.join(tags), 200)}" if tags else "it has none"
        raise InputError(f"the shot has no tag {name!r} {purpose}: {known}")
    return tags[alike[0]]


class Metadata(NamedTuple):
    """The keywords of `Producer.send_shot`. A state is a name, a file, an array or "tag:NAME"."""

    tags: Mapping[str, Tag] = MappingProxyType({})
    target: Any = None
    plan: str | None = None
    prepared: Any = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Metadata, (dict(self.tags), *self[1:])

    def over(self, default: Metadata) -> Metadata:
        rest = (theirs if mine is None else mine for mine, theirs in zip(self[1:], default[1:], strict=True))
        return Metadata({**default.tags, **self.tags}, *rest)

    def in_file(
        self, settings: Mapping[str, Any], folder: Path, needed: Sequence[str] = ()
    ) -> tuple[Metadata, tuple[str, ...]]:
        """(with the settings of a shot file in `folder` as more tags and each "tag:NAME" filled in, notes).

        needed: the tags to keep if there are too many.
        """
        known = {**settings, **self.tags}
        tags, left = fitting_tags(known, [*needed, *self.tags])
        target, plan, prepared = (
            beside(look_up(known, name, f"for its {field}"), folder) if (name := from_tag(value)) else value
            for field, value in zip(self._fields[1:], self[1:], strict=True)
        )
        note = f"{len(left)} of its settings are past the limits on tags, and left out: {', '.join(left)}"
        return Metadata(tags, target, plan, prepared), (printable(note, 200),) * bool(left)
