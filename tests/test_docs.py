"""The manual is held to the code: its examples run, its commands parse, and its names and links exist."""

import argparse
import doctest
import inspect
import re
import shlex
import struct
import tomllib
from importlib import import_module
from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
import numpy as np
import pytest

from daq_adapters import read_traces
from daq_adapters.files import formats
from streamqt import Estimator, Plan
from streamqt.cli.main import COMMANDS
from streamqt.estimation.methods import physical
from streamqt.models.experiment_file import experiment_from_dict
from tests.released.scenes import flags
from tools import tutorial
from tools.pages import DOCS, blocks, contents, public_names

ROOT = DOCS.parent
PAGES = [ROOT / "README.md", *sorted(DOCS.glob("*.md"))]
NAMES = public_names()
FLAGS = flags()
DEFAULT_PORTS = r":560\d|\b(Producer|Subscriber|Client)\((\)|\w+=)"


def read(page):
    return page.read_text(encoding="utf-8")


def each(pages):
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


def having(language):
    return [page for page in PAGES if any(block.language == language for block in blocks(read(page)))]


def parser_of(command):
    assert command in COMMANDS
    parser = argparse.ArgumentParser(prog=f"streamqt {command}", allow_abbrev=False)
    import_module(f"streamqt.cli.{command}").configure(parser)
    return parser


def run_python(page):
    names = {"__name__": "__main__"}
    for block in (block for block in blocks(read(page)) if block.language == "python"):
        # Padded, so that a traceback gives the page's own line.
        code = compile("\n" * block.line + block.text, str(page), "exec")
        if not block.excuse:
            # A real service may be listening there.
            assert not re.search(DEFAULT_PORTS, block.text), "start a Server, or excuse the block"
            exec(code, names)
    return names


@pytest.fixture
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    yield tmp_path
    plt.close("all")


@each([page for page in having("python") if page != tutorial.PAGE])
def test_python_examples_run(page, empty_folder):
    run_python(page)


@each(having("toml"))
def test_toml_examples_load(page):
    for block in blocks(read(page)):
        if block.language == "toml" and not block.excuse:
            experiment_from_dict({"protocol": "rf-microwave"} | tomllib.loads(block.text))


@each(having("sh"))
def test_commands_parse(page):
    for block in (block for block in blocks(read(page)) if block.language == "sh"):
        for line in re.findall(r"(?m)^streamqt ([^|>&\n]*)", block.text.replace("\\\n", " ")):
            command, *words = shlex.split(line, comments=True)
            parser_of(command).parse_args(words)


@each(PAGES)
def test_no_example_escapes_these_tests(page):
    found = blocks(read(page))
    assert 2 * len(found) == read(page).count("```")
    assert {block.language for block in found} <= {"python", "toml", "sh", "text", "matlab"}


@each(PAGES)
def test_commands_tools_and_files_named_in_the_text_exist(page):
    for command, rest in re.findall(r"`streamqt ([a-z]+)([^`]*)`", read(page)):
        # Those of the command, and of its subcommand if one is named.
        known = {*FLAGS[command], *FLAGS.get(" ".join([command, *rest.split()[:1]]), ())}
        assert set(re.findall(r"--[\w-]+", rest)) <= known, f"streamqt {command}{rest}"
    for tool in re.findall(r"\btools\.(\w+)", read(page)):
        assert (ROOT / "tools" / tool).is_dir() or (ROOT / "tools" / f"{tool}.py").exists(), tool
    for path in re.findall(r"`((?:\w+/)+\w+\.py)`", read(page)):
        assert (ROOT / path).exists() or (ROOT / "streamqt" / path).exists(), path


@each(PAGES)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", read(page)):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", read(target))
            assert anchor in [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings]


def test_the_index_lists_every_page_once():
    listed = [page for pages in contents().values() for page in pages]
    assert sorted([*listed, "index.md"]) == sorted(page.name for page in DOCS.glob("*.md"))


@pytest.mark.parametrize("module", NAMES)
def test_public_names_are_listed_and_explained(module):
    found = import_module(module)
    everywhere = {name for names in NAMES.values() for name in names}
    assert NAMES[module] and set(getattr(found, "__all__", ())) <= everywhere
    unexplained = []
    for name, members in NAMES[module].items():
        thing = getattr(found, name)
        # A dataclass with no docstring is given its signature as one.
        if not thing.__doc__ or thing.__doc__.startswith(f"{name}("):
            unexplained.append(name)
        for member in members:
            own = inspect.getattr_static(thing, member, None)
            if callable(own) or hasattr(own, "__get__"):
                explained = inspect.getdoc(getattr(thing, member))
            else:
                explained = None
            if not explained and not re.search(
                rf"(?m)`{member}`|^(\w+, )*{member}(, \w+)*: ", inspect.getdoc(thing)
            ):
                unexplained.append(f"{name}.{member}")
    assert unexplained == []


def test_the_docstrings_examples_run(empty_folder):
    sources = [path for path in (ROOT / "streamqt").rglob("*.py") if ">>> " in read(path)]
    modules = [".".join(path.relative_to(ROOT).with_suffix("").parts) for path in sources]
    results = [doctest.testmod(import_module(name), optionflags=doctest.ELLIPSIS) for name in modules]
    assert all(result.attempted and not result.failed for result in results) and len(results) > 1


def test_the_notebook_is_the_tutorial():
    saved = nbformat.read(tutorial.NOTEBOOK, as_version=4)
    made = tutorial.notebook(read(tutorial.PAGE))
    assert saved.cells == made.cells, "run: python tools/dev.py run -m tools.tutorial"


def test_the_tutorial_finds_what_its_first_step_hid(tmp_path):
    printed = tutorial.execute(nbformat.read(tutorial.NOTEBOOK, as_version=4), tmp_path)
    assert ["warning: " in text for text in printed] == [step == 4 for step in range(len(printed))]
    assert "misfit" in printed[4]
    calibrated = tomllib.loads(read(tmp_path / "calibrated.toml"))
    for name, truth in (("rf_x_hz", 15.1e3), ("mw_hz", 32.7e3)):
        assert abs(calibrated[name] - truth) < 4 * calibrated["uncertainty"][name] < 30
    with np.load(tmp_path / "run.npz") as run:
        bias, error = run["refit_bias_offset_hz"], run["refit_bias_offset_hz_stderr"]
        assert np.all(np.abs(bias - 20 * np.arange(6)) < 4 * error) and error.max() < 5
        assert np.all(np.abs(run["fidelity_linear"] - 1) < 4 * run["fidelity_stderr"])
        assert run["fidelity_stderr"].max() < 0.003
    assert (tmp_path / "run.png").exists()


def test_the_recipes_for_an_estimator_and_a_reader_work(empty_folder, monkeypatch):
    names = run_python(DOCS / "contributing.md")
    monkeypatch.setitem(physical._SOLVE, "shrinkage", names["solve"])
    estimator = Estimator(Plan([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]]), 0.01)
    estimator.update([0, 0, 0.5])
    assert estimator.physical("shrinkage").rho == pytest.approx(np.diag([0.7475, 0.2525]))

    monkeypatch.setattr(formats, "_FORMATS", [*formats._FORMATS, ("Acme", names["open_acme"], rb"ACME", "")])
    Path("shot").write_bytes(b"ACME" + struct.pack("<2d32f", 1e-6, -2e-6, *range(32)))
    (trace,) = read_traces("shot")
    assert (trace.channel, trace.sample_interval_s, trace.start_time_s) == ("CH1", 1e-6, -2e-6)
    assert trace.values.tolist() == list(range(32))
