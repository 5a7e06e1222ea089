"""What a release was asked, so that later code can be asked the same.

`python -m tests.released.scenes FOLDER`, with that release installed, stores its answers and its journals.
"""

import argparse
import inspect
import io
import json
import shutil
import sys
import tempfile
from contextlib import chdir, redirect_stdout
from importlib import import_module
from pathlib import Path

import numpy as np

from streamqt.calibration import Tracker
from streamqt.cli.main import COMMANDS, main
from streamqt.stream import Client, Producer, Server, Subscriber
from tests.kinds import KINDS, RHO, SIGMA, TARGET, model_of, shots_of
from tools.pages import public_names

SERVICES = {
    **{kind: (kind, False, {}) for kind in KINDS},
    "unknown sigma": ("plain", False, {"sigma": None}),
    "accumulate": ("baseline", False, {"mode": "accumulate"}),
    "forget": ("gain_spread", False, {"mode": "forget", "forgetting": 0.5}),
    "tracked": ("iq", True, {}),
    "tracked pool": ("plain", True, {"mode": "accumulate"}),
}
COMMAND_LINES = [
    "inspect plan.npz --sigma 0.03 --json",
    "reconstruct plan.npz good.npy bad.npy --sigma 0.03 --target target.npy --json",
    "reconstruct plan.npz good.npy --method shrinkage --json",
    "reconstruct plan.npz absent.npy --json",
    "reconstruct model.py:model good.npy --refit --sigma 0.03 --target target.npy --json",
    "calibrate model.py:model --known rho.npy good.npy --sigma 0.03 --out c.json --no-plot --json",
    "noise dark.npy --sample-rate 240 --json",
]


def plain(value):
    """As JSON holds it, with an array as its real and imaginary parts."""
    if isinstance(value, np.ndarray):
        return plain([value.real.tolist(), value.imag.tolist()])
    if isinstance(value, dict):
        return {key: plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [plain(each) for each in value]
    return float(f"{value:.9g}") if isinstance(value, float) else value


def messages(name, shots, journal=None):
    """The final estimates, the events and the last status of a service that is sent these shots."""
    kind, tracked, options = SERVICES[name]
    source = {"tracker": Tracker(model_of(kind), SIGMA)} if tracked else {"plan": model_of(kind).plan()}
    options = {"sigma": SIGMA, "target": TARGET, "threshold": 0.9, "journal": journal} | source | options
    found = {"linear": [], "physical": [], "event": []}
    with (
        Server(**options) as server,
        Subscriber(server.output, [*found, "status"]) as subscriber,
        Producer(server.input, source="lab") as producer,
        Client(server.control, 90) as client,
    ):
        while subscriber.receive(90)[0] != "status":
            pass
        for number, values in enumerate(shots):
            # In one chunk, so that there is no running estimate to raise an event early.
            producer.send_shot(values, shot=number, chunk=len(values), skip_nan=True)
            while len(found["physical"]) == number:
                topic, fields = subscriber.receive(90)
                if topic == "event" or fields.get("final"):
                    found[topic].append(fields)
        return plain(found | {"status": client.status()})


def outputs(shots):
    """(exit code, JSON) of each command line, run on files of these shots of the kind `baseline`."""
    found = {}
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        model_of("baseline").plan().save("plan.npz")
        Path("model.py").write_text("from tests.kinds import model_of\nmodel = model_of('baseline')\n")
        dark = np.random.default_rng(0).normal(0.1, SIGMA, 2000)
        arrays = {"good": shots[0], "bad": shots[3], "target": TARGET, "rho": RHO, "dark": dark}
        for name, array in arrays.items():
            np.save(name, array)
        for line in COMMAND_LINES:
            with redirect_stdout(text := io.StringIO()):
                code = main(line.split())
            decoder, rest, parts = json.JSONDecoder(), text.getvalue().strip(), []
            while rest:
                part, end = decoder.raw_decode(rest)
                parts, rest = [*parts, part], rest[end:].strip()
            found[line] = plain([code, parts])
    return found


def flags():
    found = {}
    for command in COMMANDS:
        import_module(f"streamqt.cli.{command}").configure(parser := argparse.ArgumentParser())
        parsers = {command: parser}
        for action in parser._actions:
            if isinstance(action, argparse._SubParsersAction):
                parsers |= {f"{command} {name}": each for name, each in action.choices.items()}
        found |= {name: sorted(each._option_string_actions) for name, each in parsers.items()}
    return found


def arguments(thing):
    """(those that can be given in order, those that can be named)."""
    try:
        parameters = [each for each in inspect.signature(thing).parameters.values() if each.name != "self"]
    except (TypeError, ValueError):
        return [[], []]
    return [
        [each.name for each in parameters if each.kind <= each.POSITIONAL_OR_KEYWORD],
        [each.name for each in parameters if each.kind == each.KEYWORD_ONLY],
    ]


def public(path):
    module, _, names = path.partition(":")
    thing = import_module(module)
    for name in names.split("."):
        thing = getattr(thing, name, None)
    return thing


def store(folder):
    paths = [
        f"{module}:{name}{member}"
        for module, names in public_names().items()
        for name, members in names.items()
        for member in ["", *(f".{member}" for member in members)]
    ]
    answers = {"flags": flags(), "arguments": {path: arguments(public(path)) for path in paths}}
    answers["arguments"] = {path: each for path, each in answers["arguments"].items() if any(each)}
    records = {name: shots_of(kind, tracked) for name, (kind, tracked, _) in SERVICES.items()}
    with tempfile.TemporaryDirectory() as work:
        answers["messages"] = {name: messages(name, records[name], Path(work, name)) for name in SERVICES}
        answers["outputs"] = outputs(records["baseline"])
        Path(work, "answers.json").write_text(json.dumps(answers))
        np.savez(Path(work, "records.npz"), **records)
        shutil.make_archive(str(Path(folder, "release")), "zip", work)


if __name__ == "__main__":
    store(sys.argv[1])
