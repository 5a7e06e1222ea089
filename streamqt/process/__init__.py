"""Gate tomography: what a process does to every state, from known inputs and their measured outputs."""

from streamqt.process.estimator import ProcessEstimator
from streamqt.process.inputs import standard_inputs

__all__ = ["ProcessEstimator", "standard_inputs"]
