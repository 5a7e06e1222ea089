"""The variables of a binary file, with each name and unit brought to the array that it describes."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from daq_adapters.errors import FileFormatError
from daq_adapters.files.names import distinct

_NAME_LISTS = ("columns", "column_names", "names", "labels", "legend", "header")
_UNIT_LISTS = ("unit", "units")


@dataclass
class Node:
    """A variable, or with `children` a group or struct of them."""

    name: str
    value: Any = None
    attributes: dict[str, Any] = field(default_factory=dict)
    children: list[Node] = field(default_factory=list)

    def entries(self) -> dict[str, Any]:
        """Attributes and child variables by name, with one-element arrays as Python scalars."""
        pairs = [*((child.name, child.value) for child in self.children), *self.attributes.items()]
        return {key: _scalar(value) for key, value in pairs}


def waveform(
    name: str, values: np.ndarray, step: float, start: float, unit: str, time_unit: str = "s"
) -> Node:
    """A record from a format that states its time base."""
    if not (0 < step < 1e30 and abs(start) < 1e30):
        raise FileFormatError(f"the time base of {name!r} is damaged: steps of {step:g} from {start:g}")
    # In single precision 1 µs is 0.9999999975 µs, which would miss a plan's grid in a long record.
    rounded = (float(f"{step:.3e}"), 1 / float(f"{1 / step:.3e}"))
    step = next((simple for simple in rounded if abs(simple / step - 1) < 1.2e-7), step)
    return Node(name, values, {"xincrement": step, "xorigin": start, "units": unit, "xunit": time_unit})


def as_numbers(array: np.ndarray) -> np.ndarray:
    """An array as float64, or as complex128 if it is complex."""
    return np.require(array, complex if array.dtype.kind == "c" else float, "W")


def real_if_exact(array: np.ndarray) -> np.ndarray:
    return array.real if array.dtype.kind == "c" and not array.imag.any() else array


def _scalar(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic) and value.size == 1 and value.dtype.names is None:
        value = value.item()
    return value.decode("utf-8", "replace") if isinstance(value, bytes) else value


def _texts(lists: list[tuple[str, Any]], node: Node, keys: tuple[str, ...]) -> list[str]:
    """A list of strings under one of `keys` that has an entry for each column of `node`."""
    for key, value in [*node.attributes.items(), *lists]:
        if key.lower() in keys and isinstance(value, np.ndarray | list) and np.ndim(value) > 0:
            items = [_scalar(item) for item in value] if len(value) == min(node.value.shape) else []
            if items and all(isinstance(item, str) for item in items):
                return [item.strip() for item in items]
    return []


def _unpack(lists: list[tuple[str, Any]], node: Node) -> None:
    """Turn an array with named fields, or with a list of its columns' names or units, into a group."""
    array = node.value
    if array.dtype.names:
        node.children, node.value = [Node(key, array[key]) for key in array.dtype.names], None
    elif array.ndim == 2 and min(array.shape) > 1 and array.dtype.kind in "iuf":
        names, units = distinct(_texts(lists, node, _NAME_LISTS)), _texts(lists, node, _UNIT_LISTS)
        if names or units:
            lines = array.T if array.shape[0] >= array.shape[1] else array
            node.value = None
            node.children = [
                Node(names[k] if names else str(k + 1), line, {"units": units[k]} if units else {})
                for k, line in enumerate(lines)
            ]


def _attach_units(group: Node) -> None:
    """Give `x` the unit that an entry such as `x_unit` holds."""
    entries, units = group.entries(), {}
    for key, unit in entries.items():
        match = re.fullmatch(r"(?i)(.+?)[_ ]?units?", key)
        if not match or not isinstance(unit, str):
            continue
        if isinstance(number := entries.get(match[1]), int | float):
            group.attributes[match[1]] = f"{number!r} {unit}"
        units[match[1]] = unit
    for child in group.children:
        if child.name in units:
            child.attributes.setdefault("units", units[child.name])


def _clock_in_seconds(node: Node) -> None:
    """Durations, and time stamps counted from the first."""
    since = node.value - node.value.flat[0] if node.value.dtype.kind == "M" else node.value
    node.value, node.attributes["units"] = since / np.timedelta64(1, "s"), "s"


def normalise(group: Node) -> None:
    _attach_units(group)
    cells = [
        (child.name, [cell.value for cell in child.children]) for child in group.children if child.children
    ]
    lists = [
        pair for pair in [*group.entries().items(), *cells] if pair[0].lower() in _NAME_LISTS + _UNIT_LISTS
    ]
    shapes = Counter(node.value.shape for node in group.children if isinstance(node.value, np.ndarray))
    for node in group.children:
        if isinstance(node.value, np.ndarray) and node.value.size > 1 and node.value.dtype.kind in "mM":
            if shapes[node.value.shape] > 1:  # It times another array.
                _clock_in_seconds(node)
        elif isinstance(node.value, np.ndarray):
            _unpack(lists, node)
        normalise(node)
