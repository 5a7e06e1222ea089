import sys
import tomllib
from importlib import metadata
from pathlib import Path

import pytest

from daq_adapters.errors import MissingExtraError, require

EXTRAS = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"][
    "optional-dependencies"
]


def command(monkeypatch, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(MissingExtraError, match=f"'{extra}' extra") as error:
        require(module, extra)
    return str(error.value).partition("Run: ")[2]


def test_the_command_names_packages_so_that_it_holds_for_any_install(monkeypatch):
    listed = [f"{line}; extra == '{extra}'" for extra, lines in EXTRAS.items() for line in lines]
    monkeypatch.setattr(metadata, "requires", lambda _: ["numpy>=2.0", *listed])
    quoted = " ".join(f'"{line}"' for line in EXTRAS["files"])
    assert command(monkeypatch, "RigolWFM.tek", "files") == f"python -m pip install {quoted}"


def test_a_folder_that_was_never_installed(monkeypatch):
    def absent(name):
        raise metadata.PackageNotFoundError(name)

    monkeypatch.setattr(metadata, "requires", absent)
    assert command(monkeypatch, "h5py", "files") == 'python -m pip install "h5py"'
