"""Observables named on a command line."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import numpy as np

WATCH_HELP = "an observable of the plan, or NAME=FILE[:VARIABLE] (NumPy, MATLAB or text)"


def read_watch(words: list[str]) -> dict[str, np.ndarray | None]:
    """{name: the matrix of NAME=FILE, or None for a bare NAME}."""
    from streamqt.array_files import load_array
    from streamqt.checks import hermitian

    watch: dict[str, np.ndarray | None] = {}
    for word in words:
        name, equals, path = word.partition("=")
        if not equals:
            watch |= dict.fromkeys(name.split(","))
            continue
        watch[name] = hermitian(load_array(path), path)
    return watch
