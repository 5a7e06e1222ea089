"""Observables named on a command line."""

from __future__ import annotations

from typing import TYPE_CHECKING

from streamqt.errors import InputError

if TYPE_CHECKING:
    import numpy as np

WATCH_HELP = "an observable of the plan, or NAME=FILE.npy"


def read_watch(words: list[str]) -> dict[str, np.ndarray | None]:
    """{name: the matrix of NAME=FILE.npy, or None for a bare NAME}."""
    import numpy as np

    from streamqt.checks import hermitian

    watch: dict[str, np.ndarray | None] = {}
    for word in words:
        name, equals, path = word.partition("=")
        if not equals:
            watch |= dict.fromkeys(name.split(","))
            continue
        try:
            array = np.lib.format.open_memmap(path, mode="r")
        except OSError:
            raise
        except Exception as error:  # NumPy's header parser raises many kinds.
            raise InputError(f"{path} is not a .npy array of numbers ({error})") from None
        watch[name] = np.array(hermitian(array, path))
    return watch
