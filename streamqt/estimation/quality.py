"""The released address of `assess`, which is now among the tests of fit."""

from streamqt.estimation.goodness.quality import assess

__all__ = ["assess"]
