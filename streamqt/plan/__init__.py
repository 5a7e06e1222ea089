"""All that an estimator is told: what each sample measures, and how it reaches the digitiser."""

from streamqt.checks import MAX_DIM
from streamqt.plan.evolution import Evolution
from streamqt.plan.plan import Plan, check_plan_size
from streamqt.plan.readout import Readout

__all__ = ["MAX_DIM", "Evolution", "Plan", "Readout", "check_plan_size"]
