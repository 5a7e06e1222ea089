import subprocess
import sys

import pytest

from streamqt.cli.main import COMMANDS, main


def test_help_loads_no_heavy_package():
    script = (
        "import sys; from streamqt.cli.main import main\n"
        "try: main(['--help'])\n"
        "except SystemExit: print(sorted({'numpy', 'numba', 'scipy', 'zmq', 'rich'} & set(sys.modules)))"
    )
    output = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert output.splitlines()[-1] == "[]"


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_has_help(command, capsys):
    with pytest.raises(SystemExit) as stop:
        main([command, "--help"])
    assert stop.value.code == 0
    assert f"usage: streamqt {command}" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("content", "cause"), [(None, "No such file"), (b"PK\x03\x04 torn", "not a readable")]
)
def test_a_bad_plan_is_one_line_on_stderr(tmp_path, capsys, content, cause):
    path = tmp_path / "plan.npz"
    if content:
        path.write_bytes(content)
    assert main(["inspect", str(path)]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
    assert "plan.npz" in line


def test_the_demo_asks_for_the_dashboard_extra_before_it_does_any_work(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "bokeh", None)
    assert main(["demo", "--dashboard", "--no-open"]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert "'dashboard' extra" in line


def with_command(body, *flags):
    """A process whose `keys` command evaluates `body`."""
    code = (
        "import multiprocessing, os, sys, streamqt.cli.main as main, streamqt.cli.keys as keys\n"
        f"keys.run = lambda args: [{body}] and 0\n"
        f"sys.exit(main.main(['keys', 'unused', *{flags}]))"
    )
    return [sys.executable, "-c", code]


def test_with_json_whatever_else_is_printed_goes_to_stderr():
    body = (
        "print('model'), os.write(1, b'library '), keys.print_json({'a': 1}), "
        "(worker := multiprocessing.get_context('spawn').Process(target=print, args=['worker'])).start(), "
        "worker.join()"
    )
    done = subprocess.run(with_command(body, "--json"), capture_output=True, text=True, check=True)
    assert done.stdout == '{"a": 1}\n'
    assert done.stderr.split() == ["model", "library", "worker"]


@pytest.mark.parametrize(
    ("printing", "flags"), [("print(1)", ()), ("print('1' * 10**6)", ()), ("keys.print_json({})", ["--json"])]
)
def test_a_reader_that_goes_away_is_no_error(printing, flags):
    command = with_command(f"sys.stdin.read(), {printing}", *flags)
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    with subprocess.Popen(command, **pipes) as child:
        child.stdout.close()
        child.stdin.close()
        assert (child.stderr.read(), child.wait()) == (b"", 0)
