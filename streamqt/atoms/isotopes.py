"""The table of atoms: their constants, and the probe settings that each protocol starts from.

The constants are those of D. A. Steck's "D Line Data" for caesium, both rubidium isotopes
and sodium, and of T. G. Tiecke's "Properties of Potassium".
"""

# ruff: noqa: E501
from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import MISSING, fields
from typing import Any

from streamqt.atoms.atom import LINES, Atom
from streamqt.errors import InputError
from streamqt.models.terms import check_keys

_CONSTANTS: dict[str, tuple[float, ...]] = {
    #         I    ground splitting  g_J         g_I             D1: A, Γ/2π        D2: A, B, Γ/2π, from D1
    "Cs133": (3.5, 9192.631770e6, 2.00254032, -0.00039885395, 291.920e6, 4.575e6, 50.28827e6, -0.4934e6, 5.234e6, 16.61e12),
    "Rb87":  (1.5, 6834.682611e6, 2.00233113, -0.0009951414,  407.25e6,  5.750e6, 84.7185e6,  12.4965e6, 6.0666e6, 7.123e12),
    "Rb85":  (2.5, 3035.732439e6, 2.00233113, -0.00029364,    120.527e6, 5.750e6, 25.002e6,   25.790e6,  6.0666e6, 7.123e12),
    "K39":   (1.5, 461.7197202e6, 2.00229421, -0.00014193489, 27.775e6,  5.956e6, 6.093e6,    2.786e6,   6.035e6, 1.730e12),
    "Na23":  (1.5, 1771.626129e6, 2.00229600, -0.00080461080, 94.44e6,   9.765e6, 18.534e6,   2.724e6,   9.7946e6, 0.5155e12),
}  # fmt: skip
_KEYS = [each.name for each in fields(Atom)]
ATOMS = {
    name: Atom(**dict[str, Any](zip(_KEYS, (name, *row), strict=True))) for name, row in _CONSTANTS.items()
}
"""The built-in isotopes, each an `Atom`, by name."""
DEFAULT_ATOM, DEFAULT_LINE = "Cs133", "D1"

# Caesium's on D1 are the paper's. `tools/atom_tables.py search` chose the others.
PROBE_KEYS = ("probe_detuning_hz", "scattering_rate_hz", "duration_s")
PROBE_DEFAULTS: dict[str, dict[tuple[str, str], tuple[float, float, float]]] = {
    "rf-microwave": {
        ("Cs133", "D1"): (291.89e6, 410.7, 2e-3),
        ("Cs133", "D2"): (550e6, 54, 2e-3),
        ("Rb87", "D1"): (-120e6, 760, 2e-3),
        ("Rb87", "D2"): (760e6, 56, 2e-3),
        ("Rb85", "D1"): (1360e6, 82, 2e-3),
        ("Rb85", "D2"): (1060e6, 67, 2e-3),
        ("K39", "D1"): (260e6, 90, 2e-3),
        ("K39", "D2"): (210e6, 66, 2e-3),
        ("Na23", "D1"): (1190e6, 100, 2e-3),
        ("Na23", "D2"): (630e6, 66, 2e-3),
    },
    "light-shift": {
        ("Cs133", "D1"): (642.78e6, 81.4, 4e-3),
        ("Cs133", "D2"): (100e6, 160, 4e-3),
        ("Rb87", "D1"): (410e6, 110, 4e-3),
        ("Rb87", "D2"): (-140e6, 46, 4e-3),
        ("Rb85", "D1"): (-350e6, 270, 4e-3),
        ("Rb85", "D2"): (-100e6, 51, 4e-3),
        ("K39", "D1"): (130e6, 41, 4e-3),
        ("K39", "D2"): (80e6, 51, 4e-3),
        ("Na23", "D1"): (90e6, 130, 4e-3),
        ("Na23", "D2"): (100e6, 37, 4e-3),
    },
}


def probe_defaults(protocol: str, atom: str | Atom, line: str) -> dict[str, float | None]:
    """By PROBE_KEYS. For an atom of the user's, any duration will do for a start, but no detuning."""
    table = PROBE_DEFAULTS[protocol]
    row = table.get((atom, line)) if isinstance(atom, str) else None
    return dict(zip(PROBE_KEYS, row or (None, None, table[DEFAULT_ATOM, DEFAULT_LINE][2]), strict=True))


def find_atom(atom: Any) -> Atom:
    """An Atom from itself, a name ("Rb87", "87Rb", "Rb-87") or a table of constants."""
    if isinstance(atom, Atom):
        return atom
    if isinstance(atom, Mapping):
        check_keys(atom, "atom", _KEYS)
        if lacking := [
            each.name for each in fields(Atom) if each.default is MISSING and each.name not in atom
        ]:
            raise InputError(f"the atom table lacks {' and '.join(lacking)}")
        return Atom(**atom)
    if isinstance(atom, str):
        letters, digits = (re.sub(pattern, "", atom).title() for pattern in (r"[-\d\s]", r"\D"))
        if letters + digits in ATOMS:
            return ATOMS[letters + digits]
    names = ", ".join(f'"{name}"' for name in ATOMS)
    raise InputError(f"atom must be one of {names}, or an [atom] table of constants, got {atom!r:.60}")


def find_line(line: Any) -> str:
    if not isinstance(line, str) or line.upper() not in LINES:
        raise InputError(f'line must be "D1" or "D2", got {line!r:.60}')
    return line.upper()
