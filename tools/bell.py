"""Reconstruct a measured two-qubit Bell state from its 15 Pauli expectations.

    git clone https://github.com/rigetti/qcs-paper
    python tools/dev.py run -m tools.bell qcs-paper/notebooks/datasets/bell-state-tomography.csv

The data are Rigetti Computing's, under the Apache 2.0 licence, and are no part of this project.
"""

from __future__ import annotations

import argparse
import csv
import re
from pathlib import Path

import numpy as np

from streamqt import Estimator

PAULI = {"I": np.eye(2), "X": [[0, 1], [1, 0]], "Y": [[0, -1j], [1j, 0]], "Z": [[1, 0], [0, -1]]}
BELL = np.array([1, 0, 0, 1]) / np.sqrt(2)


def measurements(path: Path) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(values, operators, standard errors). Qubit 1 is the left factor."""
    with open(path, encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    operators = []
    for row in rows:
        letters = {
            qubit: letter for letter, qubit in re.findall("([XYZ])([01])", row["setting"].split(")")[1])
        }
        operators.append(np.kron(*(PAULI[letters.get(qubit, "I")] for qubit in "10")))
    values, errors = (np.array([float(row[name]) for row in rows]) for name in ("expectation", "std_err"))
    return values, np.array(operators), errors


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("file", type=Path)
    path = parser.parse_args().file
    try:
        values, operators, errors = measurements(path)
    except (OSError, LookupError, ValueError) as error:
        parser.error(f"{path} is not that table of expectations ({error})")
    estimator = Estimator(dim=4)
    estimator.update(values, operators, errors)
    print(estimator.physical())
    print("linear fidelity {:.4f} +/- {:.4f}".format(*estimator.linear().expectation(BELL)))


if __name__ == "__main__":
    main()
