"""The errors and warnings that streamqt raises on purpose."""

from importlib import import_module
from types import ModuleType


class StreamqtError(Exception):
    """Root of every error that streamqt raises on purpose."""


class InputError(StreamqtError, ValueError):
    """An argument, file or message is not what was expected."""


class SolverError(StreamqtError, RuntimeError):
    """A solver or a fit gave no usable answer."""


class MissingExtraError(StreamqtError, ImportError):
    """An optional package is not installed."""


class StreamqtWarning(UserWarning):
    """A result is less trustworthy than it looks."""


def require(module: str, extra: str) -> ModuleType:
    """Import an optional module, or say which extra provides it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"this needs {module.partition('.')[0]}, which the '{extra}' extra provides: "
            f'run pip install ".[{extra}]" in the streamqt checkout ({error})'
        ) from error
