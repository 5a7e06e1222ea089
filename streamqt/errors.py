"""The errors and warnings that streamqt raises on purpose."""

from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType

from daq_adapters import errors as adapter_errors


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


@contextmanager
def naming(subject: object) -> Iterator[None]:
    """Begin the message of an InputError with what it is about, such as a file."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{subject}: {error}") from None


def require(module: str, extra: str) -> ModuleType:
    """Import an optional module, or give the command that installs its extra."""
    return adapter_errors.require(module, extra, MissingExtraError)
