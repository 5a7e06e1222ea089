"""All that `streamqt process` prints, saves and draws of a gate, worked out once."""

from __future__ import annotations

from typing import Any

import numpy as np

from streamqt.formatting import Rows, rows_text, with_error
from streamqt.process.estimator import ProcessEstimator
from streamqt.process.unitary import UnitaryProcess


class GateReport:
    """fitted: the physical estimate, or the unitary if that is asked for or is all that the inputs give."""

    def __init__(self, process: ProcessEstimator, gate: np.ndarray, loss: bool, unitary: bool) -> None:
        self.gate, self.linear = gate, process.linear()
        self.fitted = (
            process.unitary() if unitary or not (loss or self.linear.complete) else process.physical(loss)
        )
        self.kind = "unitary" if isinstance(self.fitted, UnitaryProcess) else "physical"
        self.error = (self.fitted if isinstance(self.fitted, UnitaryProcess) else self.linear).error(gate)
        self.fidelity, self.average = self.linear.fidelity(gate), self.linear.average_gate_fidelity(gate)
        self.warnings = list(dict.fromkeys(self.fitted.warnings + self.linear.warnings))
        self.title = f"A gate of d = {process.dim}, from {process.shots:,} shots of {process.inputs:,} inputs"
        self.figures: dict[str, Any] = {
            "inputs": process.inputs,
            "shots": process.shots,
            "fidelity_linear": self.fidelity.value,
            "fidelity_stderr": self.fidelity.stderr,
            "fidelity_budget": self.fidelity.budget,
            "average_gate_fidelity": self.average.value,
            "average_gate_stderr": self.average.stderr,
            "estimate": self.kind,
            "fidelity": self.fitted.fidelity(gate),
            "survival": getattr(self.fitted, "survival", 1.0),
            "coherent": self.error.coherent,
            "incoherent": self.error.incoherent.value,
            "incoherent_stderr": self.error.incoherent.stderr,
            "terms": {name: {"value": t.value, "stderr": t.stderr} for name, t in self.error.terms.items()},
            "warnings": self.warnings,
        }

    def rows(self) -> Rows:
        rows = [("process fidelity", with_error(*self.fidelity[:2]))]
        if np.isfinite(self.fidelity.stderr):
            rows.append(
                ("its budget", ", ".join(f"{name} {x:.2g}" for name, x in self.fidelity.budget.items()))
            )
            rows.append(("average gate fidelity", with_error(*self.average[:2])))
        bias = "blind to incoherent error" if self.kind == "unitary" else "biased"
        rows.append((f"{self.kind} fidelity", f"{self.figures['fidelity']:.5f} ({bias})"))
        return rows + [("survival", f"{self.figures['survival']:.4f}")] * getattr(self.fitted, "loss", False)

    def __str__(self) -> str:
        return rows_text(
            self.title, self.rows() + self.error.rows() + [("WARNING", w) for w in self.warnings]
        )

    def arrays(self) -> dict[str, np.ndarray]:
        terms = self.error.terms
        return {
            **{name: np.array(value) for name, value in self.figures.items() if not isinstance(value, dict)},
            "fidelity_budget": np.array(list(self.fidelity.budget.values())),
            "gate": self.gate,
            "choi": self.fitted.choi,
            "kraus": np.array(self.fitted.kraus),
            "choi_linear": self.linear.choi,
            "hamiltonian": self.error.hamiltonian,
            "term_names": np.array(list(terms), str),
            "terms": np.array([term[:2] for term in terms.values()]).reshape(-1, 2),
        }
