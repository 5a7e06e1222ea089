"""An experiment as the keys of its file. `models.experiment_file` reads them back."""

from __future__ import annotations

from dataclasses import field, fields
from typing import Any

from streamqt.atoms.atom import Atom

# Version 2 adds [learnt], and terms and the detector's keys in [drift] and [uncertainty].
FORMAT_VERSION = 2


def added(default: Any) -> Any:
    """A field that is saved only when it is used, so that earlier releases open every file that they can."""
    return field(default=default, metadata={"sparse": True})


def file_keys(model: Any) -> dict[str, Any]:
    """Numbers first, then lists, then tables. The version is the oldest that can hold them."""
    values = {
        each.name: value
        for each in fields(model)
        if (value := getattr(model, each.name)) is not None and not (each.metadata and value == each.default)
    }
    tables = {"atom": values.pop("atom").to_dict()} if isinstance(model.atom, Atom) else {}
    tables["detector"] = values.pop("detector").to_dict()
    tables |= {key: dict(values.pop(key)) for key in ("drift", "uncertainty")}
    tables["learnt"] = values.pop("learnt").to_dict()
    plain = not tables["learnt"] and {*model.drift, *model.uncertainty} <= {
        each.name for each in fields(model)
    }
    return {
        "format_version": 1 if plain else FORMAT_VERSION,
        "protocol": model.protocol,
        **{key: value for key, value in values.items() if not isinstance(value, tuple)},
        **{key: list(value) for key, value in values.items() if isinstance(value, tuple)},
        **{key: table for key, table in tables.items() if table},
    }


def summary(model: Any) -> str:
    """The call that makes a model, with its lists left out."""
    shown = (
        f"{key}=<{len(value)} values>" if isinstance(value, list) else f"{key}={value!r}"
        for key, value in (file_keys(model) | {"learnt": dict(model.learnt.terms)}).items()
        if key not in ("format_version", "protocol") and value != {}
    )
    return f"{type(model).__name__}({', '.join(shown)})"
