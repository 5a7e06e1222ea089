"""The physical estimates, one to a file, and the only list of their names.

A method's file is named after it, and has `solve(problem, best_fit) -> Solution`, where `best_fit` works out
the least-squares state on demand. Nothing heavy is imported here, so that `--help` can list the names.
"""

from __future__ import annotations

from streamqt.errors import InputError

DEFAULT_METHOD = "least-squares"
METHODS = (DEFAULT_METHOD, "compressed-sensing", "low-rank", "shrinkage")
SOLVERS = ("native", "interior", "cvxpy")


def check_method(method: object, solver: object = SOLVERS[0]) -> None:
    """Refuse a method or a solver that does not exist."""
    for name, value, choices in (("method", method, METHODS), ("solver", solver, SOLVERS)):
        if not isinstance(value, str) or value not in choices:
            raise InputError(f"{name} must be one of {', '.join(choices)}, got {value!r}")
