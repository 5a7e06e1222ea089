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


@pytest.mark.parametrize("lines", [1, 100_000])
def test_a_reader_that_goes_away_is_no_error(lines):
    code = (
        "import sys, streamqt.cli.main as main, streamqt.cli.keys as keys\n"
        f"keys.run = lambda args: sys.stdin.read() or print('a line\\n' * {lines}) or 0\n"
        "sys.exit(main.main(['keys', 'unused']))"
    )
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    with subprocess.Popen([sys.executable, "-c", code], **pipes) as child:
        child.stdout.close()
        child.stdin.close()
        assert (child.stderr.read(), child.wait()) == (b"", 0)
