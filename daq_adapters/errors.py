"""The errors and warnings that the adapters raise on purpose."""

import re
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


def _requirements(extra: str) -> list[str]:
    """What the installed project lists under an extra; nothing if it runs from a folder, uninstalled."""
    from importlib import metadata  # slow to import, and needed only here

    try:
        listed = metadata.requires("streamqt") or []
    except metadata.PackageNotFoundError:
        return []
    wanted = [line.partition(";")[0].strip() for line in listed if re.search(f"extra == .{extra}.$", line)]
    return [line for line in wanted if not line.startswith("streamqt")]


def require(module: str, extra: str, error: type[ImportError] = MissingExtraError) -> ModuleType:
    """Import an optional module, or raise `error` with the command that installs its extra.

    The command names the packages themselves, so it holds for a wheel, a git URL and a clone alike.
    """
    try:
        return import_module(module)
    except ImportError as cause:
        package = module.partition(".")[0]
        packages = _requirements(extra)
        if not any(line.lower().replace("-", "_").startswith(package.lower()) for line in packages):
            packages.append(package)
        command = "python -m pip install " + " ".join(f'"{line}"' for line in packages)
        raise error(
            f"this needs {package}, which the '{extra}' extra provides ({cause}). Run: {command}"
        ) from cause
