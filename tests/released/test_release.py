"""The wire messages, command output, flags, signatures and journals of the release 1423021 still hold."""

import json
import math
import shutil
from pathlib import Path

import numpy as np
import pytest

from streamqt.stream import Client, Server
from tests.kinds import SIGMA, model_of
from tests.released import scenes
from tests.stream.rig import run

# These tell of one run or of the solver's path, or are sentences for people. Only their type must hold.
PASSING = {"service", "seq", "time", "version", "solve_s", "gap", "iterations", "message", "change"}
PASSING |= {"uptime_s", "sample_rate", "shot_rate", "lag_s", "solve_lag_s", "idle_s", "journal"}
PASSING |= {"coalesced", "solves", "solves_queued", "courses_skipped", "fingerprint", "doubts", "error"}

# With a fitted gain the release had these wrong: limits were symmetric, and a misfit did not widen the last.
CORRECTED = ("fidelity_interval", "fidelity_bounds", "bounds", "gain_stderr")


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    folder = tmp_path_factory.mktemp("release")
    shutil.unpack_archive(Path(__file__).parents[1] / "data" / "release.zip", folder)
    return folder, json.loads((folder / "answers.json").read_text()), dict(np.load(folder / "records.npz"))


def differences(old, new, close, path=""):
    """Where `new` no longer says what `old` did. It may say more."""
    if isinstance(old, dict) and isinstance(new, dict):
        for key, value in old.items():
            if key not in new or (key in PASSING and value is not None and type(value) is not type(new[key])):
                yield f"{path}.{key} is gone, or of another type"
            elif key not in PASSING:
                yield from differences(value, new[key], close, f"{path}.{key}")
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        for index, pair in enumerate(zip(old, new, strict=True)):
            yield from differences(*pair, close, f"{path}[{index}]")
    elif isinstance(old, float) and isinstance(new, int | float):
        if not (math.isclose(old, new, **close) or (math.isnan(old) and math.isnan(new))):
            yield f"{path} was {old}, and is {new}"
    elif isinstance(old, str) and isinstance(new, str) and ".warnings" in path:
        if old.partition(":")[0] != new.partition(":")[0]:
            yield f"{path} was {old!r}, and is {new!r}"
    elif old != new:
        yield f"{path} was {old!r:.200}, and is {new!r:.200}"


# A solver stops within 1e-4 of its optimum, and a fit within a twentieth of an error, which is about 0.01.
SOLVED, FITTED = {"rel_tol": 1e-4, "abs_tol": 1e-4}, {"rel_tol": 0.02, "abs_tol": 5e-4}


@pytest.mark.parametrize("name", scenes.SERVICES)
def test_a_service_says_what_it_said(release, name):
    _, answers, records = release
    old, new = answers["messages"][name], scenes.messages(name, records[name])
    if scenes.SERVICES[name][0] == "gain_spread":
        for fields in [*old["linear"], *old["physical"], *old["event"]]:
            for corrected in CORRECTED:
                fields.pop(corrected, None)
    # An event that follows the last estimate may or may not have been heard.
    del old["event"][len(new["event"]) :], new["event"][len(old["event"]) :]
    assert len(old["event"]) >= 3
    assert list(differences(old, new, FITTED if scenes.SERVICES[name][1] else SOLVED)) == []


def test_the_commands_print_what_they_printed(release):
    _, answers, records = release
    for line, found in scenes.outputs(records["baseline"]).items():
        close = FITTED if "model.py" in line else SOLVED
        assert list(differences(answers["outputs"][line], found, close, line)) == []


def test_every_flag_and_argument_is_still_taken(release):
    _, answers, _ = release
    flags = scenes.flags()
    assert [(name, old) for name, old in answers["flags"].items() if set(old) - set(flags[name])] == []
    for path, (ordered, named) in answers["arguments"].items():
        now = scenes.arguments(scenes.public(path))
        assert now[0][: len(ordered)] == ordered and set(named) <= {*now[0], *now[1]}, path


@pytest.mark.parametrize("name", scenes.SERVICES)
def test_its_journals_replay_and_export(release, name, capsys, tmp_path):
    folder, answers, _ = release
    assert run(capsys, "journal", "replay", folder / name)[0] == 0
    assert run(capsys, "journal", "export", folder / name, "--out", tmp_path / "shots.npz")[0] == 0
    published = [final["fidelity_linear"] for final in answers["messages"][name]["physical"]]
    assert np.load(tmp_path / "shots.npz")["fidelity_linear"] == pytest.approx(published)


@pytest.mark.parametrize("name", ["accumulate", "forget"])
def test_a_service_goes_on_from_its_pool(release, name, tmp_path):
    folder, answers, _ = release
    kind, _, options = scenes.SERVICES[name]
    journal = shutil.copytree(folder / name, tmp_path / "journal")
    server = Server(model_of(kind).plan(), sigma=SIGMA, journal=journal, **options)
    with server, Client(server.control, 90) as client:
        latest = scenes.plain(client.latest(final=True))
    last = answers["messages"][name]["physical"][-1]
    assert list(differences({key: last[key] for key in ("shots", "rho", "stderr")}, latest, SOLVED)) == []
