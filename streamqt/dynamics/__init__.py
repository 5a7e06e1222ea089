"""Master equations of any system, solved for the Heisenberg operators of a record."""

from streamqt.dynamics.master_equation import plan_from_master_equation

__all__ = ["plan_from_master_equation"]
