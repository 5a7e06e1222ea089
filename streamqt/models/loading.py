"""What a command's first argument names: a saved plan, an experiment file, or `FILE.py:NAME`.

Only this module runs a user's code, and only for a path that its caller spelt with `.py:`. Nothing that is
read from a file or a socket leads here.
"""

from __future__ import annotations

import hashlib
import re
import sys
from contextlib import redirect_stdout
from pathlib import Path
from types import ModuleType

from streamqt.errors import InputError
from streamqt.models.model import Model, ModelError
from streamqt.models.terms import repeat_warnings
from streamqt.models.user_code import describe
from streamqt.plan import Plan

__all__ = ["load_model", "load_source", "model_of", "source_path"]

# The name follows the last colon, so a drive letter stays with the path.
_PYTHON = re.compile(r"(.*\.py)(?::([^:/\\]*))?", re.IGNORECASE | re.DOTALL)


def source_path(source: str | Path) -> Path:
    """The file that a source names."""
    match = _PYTHON.fullmatch(str(source))
    return Path(match[1] if match else source)


def load_source(source: str | Path) -> Model | Plan:
    """The Model or Plan of `FILE.py:NAME`, the Model of an experiment file, or a saved Plan."""
    if match := _PYTHON.fullmatch(str(source)):
        return _from_python(Path(match[1]), match[2])
    with open(source, "rb") as file:
        saved = file.read(2) == b"PK" or Path(source).suffix.lower() == ".npz"
    if saved:
        plan = Plan.load(source)
        if isinstance(learnt := (plan.experiment or {}).get("learnt"), dict):
            repeat_warnings(source, learnt.get("warnings", ()))
        return plan
    # Not at the top, since the atoms are slow to import and a saved plan needs none of them.
    from streamqt.models.experiment_file import load_experiment

    return load_experiment(source)


def load_model(source: str | Path) -> Model:
    """A source's Model. A plan has one only if it was made from an experiment file."""
    found = load_source(source)
    if not isinstance(found, Plan):
        return found
    if (model := model_of(found)) is None:
        raise InputError(
            f"{source} is a plan, which has no settings to vary: give an experiment file, or FILE.py:NAME "
            "where NAME is a Model"
        )
    return model


def model_of(plan: Plan) -> Model | None:
    """The experiment that made a plan, if one did, behind the plan's detector."""
    if not (plan.experiment and "protocol" in plan.experiment):
        return None
    from streamqt.models.experiment_file import PROTOCOLS, experiment_from_dict

    if str(plan.experiment["protocol"]) not in PROTOCOLS:
        return None
    return experiment_from_dict({**plan.experiment, "detector": plan.detector})


def _from_python(path: Path, name: str | None) -> Model | Plan:
    if not name:
        raise InputError(f"{path}: say which Model in it is meant, as {path}:NAME")
    names = vars(_run(path))
    found = names.get(name)
    if isinstance(found, Model):
        found.found_in(path.absolute(), name)
        repeat_warnings(path, found.learnt.warnings)
    if isinstance(found, Model | Plan):
        return found
    others = [key for key, value in names.items() if isinstance(value, Model | Plan)]
    advice = f"it has {', '.join(others[:5])}" if others else "write NAME = Model(build, key=(value, drift))"
    if name not in names:
        raise ModelError(f"{path} defines nothing called {name!r:.80}; {advice}")
    raise ModelError(f"{path}: {name} is a {type(found).__name__}, not a Model or a Plan; {advice}")


def _run(path: Path) -> ModuleType:
    """Run a file as a module of its own, which can import its neighbours, as a script could."""
    code, file = path.read_bytes(), str(path.absolute())
    module = ModuleType(f"streamqt_model_{hashlib.sha256(file.encode(errors='replace')).hexdigest()[:12]}")
    module.__file__ = file
    sys.modules[module.__name__] = module
    # At the end of the path, so that a neighbour called `signal.py` hides nothing from the library.
    if (folder := str(path.absolute().parent)) not in sys.path:
        sys.path.append(folder)
    try:
        # Standard output may be carrying a command's JSON.
        with redirect_stdout(sys.stderr):
            exec(compile(code, file, "exec", dont_inherit=True), vars(module))
    except (Exception, SystemExit) as error:
        del sys.modules[module.__name__]
        raise ModelError(f"{path}: loading it raised {describe(error, file)}") from error
    return module
