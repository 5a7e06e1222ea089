"""The released path of `streamqt.dynamics`."""

from streamqt.dynamics import plan_from_master_equation

__all__ = ["plan_from_master_equation"]
