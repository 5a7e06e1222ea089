"""The errors and warnings that the adapters raise on purpose."""

from importlib import import_module
from types import ModuleType


class AdapterError(Exception):
    """Root of every error that a file or an instrument can cause."""


class FileFormatError(AdapterError, ValueError):
    """A file holds no trace, is damaged, or could be read in more than one way."""


class MissingExtraError(AdapterError, ImportError):
    """An optional package is not installed."""


class AdapterWarning(UserWarning):
    """Part of a file or an acquisition was left out, or rests on an assumption."""


def require(module: str, extra: str) -> ModuleType:
    """Import an optional module, or say which extra provides it."""
    try:
        return import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        advice = f'run pip install ".[{extra}]" in the streamqt checkout'
        raise MissingExtraError(
            f"{package} is needed, from the '{extra}' extra: {advice} ({error})"
        ) from error
