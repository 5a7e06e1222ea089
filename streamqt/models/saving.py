"""The numbers of a user's Model as a file. Its function cannot be saved, but a .py file can point to it."""

from __future__ import annotations

import json
import os
import pprint
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from streamqt.archive import replacing
from streamqt.errors import InputError
from streamqt.models.toml_files import write_toml

# The file and the name in it, when `models.loading` found a model there.
Source = tuple[Path, str]


def _as_python(tables: Mapping[str, Any], source: Source | None, path: Path) -> str:
    """A program that takes the function from the model's own file, and gives it these numbers."""
    if source is None:
        raise InputError(f"{path}: only a model loaded from FILE.py:NAME can be saved as .py; use .json")
    file, name = source
    if file.resolve() == path.resolve():
        raise InputError(f"{path} holds the model's own function: choose another file")
    try:
        place = Path(os.path.relpath(file.resolve(), path.resolve().parent))
    except ValueError:  # It is on another drive.
        place = file.resolve()
    return (
        "from pathlib import Path\n\nfrom streamqt.models.loading import load_model\n\n"
        f"tables = {pprint.pformat(tables, width=110, sort_dicts=False)}\n"
        f"source = Path(__file__).parent / {f'{place.as_posix()}:{name}'!r}\n"
        "model = load_model(source).restored(tables)\n"
    )


def write_tables(path: Path, tables: Mapping[str, Any], source: Source | None) -> None:
    """As Python, JSON or else TOML, by the suffix."""
    if (suffix := path.suffix.lower()) not in (".py", ".json"):
        return write_toml(path, tables)
    text = _as_python(tables, source, path) if suffix == ".py" else json.dumps(tables, indent=2)
    with replacing(path) as file:
        file.write(text.encode())
