"""The `streamqt` command: picks a subcommand and turns expected errors into one line."""

from __future__ import annotations

import argparse
import errno
import io
import os
import stat
import sys
import warnings
from collections.abc import Sequence
from contextlib import nullcontext, suppress
from importlib import import_module
from typing import Any

from streamqt import __version__
from streamqt.cli.console import only_json_on_stdout
from streamqt.errors import StreamqtError
from streamqt.kernels.compiling import COMPILATION

# Each is a module of this package with `configure(parser)` and `run(args) -> int`.
COMMANDS = {
    "demo": "watch a simulated atomic state converge, through real sockets",
    "init": "write a commented experiment file to start from",
    "plan": "work out the operators of an experiment or a model and save them",
    "serve": "run the estimator as a ZeroMQ service",
    "simulate": "send simulated polarimeter samples to a service",
    "feed": "send recorded files or a digitiser's samples to a service",
    "watch": "follow a service in the terminal",
    "dashboard": "follow a service in the browser",
    "ctl": "query or steer a running service",
    "journal": "check, replay or export a service's journal",
    "keys": "generate CURVE keys for use across a network",
    "reconstruct": "estimate states from recorded files",
    "process": "estimate a gate's fidelity and error from recorded files",
    "noise": "measure the detector from records with no atoms",
    "calibrate": "fit a model's settings to records of known states",
    "diagnose": "say what a model lacks, from records that it does not fit",
    "design": "find control waveforms that give more information",
    "inspect": "say what a plan measures, when, and how well",
}


def _parser(chosen: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="streamqt", description="Real-time quantum state tomography.")
    parser.add_argument("--version", action="version", version=f"streamqt {__version__}")
    commands = parser.add_subparsers(dest="subcommand", metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary)
        if name == chosen:
            import_module(f"streamqt.cli.{name}").configure(command)
    return parser


def _one_line_warning(message: Warning | str, *_: Any, **__: Any) -> str:
    return f"streamqt: warning: {message}\n"


def _reader_has_gone(error: OSError) -> bool:
    """Whether the output's pipe was closed, as by `| head`. Windows reports that as an invalid argument."""
    if sys.platform == "win32" and error.errno == errno.EINVAL and error.filename is None:
        with suppress(OSError):
            return stat.S_ISFIFO(os.fstat(sys.stdout.fileno()).st_mode)
    return isinstance(error, BrokenPipeError)


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command. Exit codes: 0 done, 1 some of the work failed, 2 bad input, 130 interrupted."""
    words = list(sys.argv[1:] if argv is None else argv)
    for stream in (sys.stdout, sys.stderr):
        # A redirected stream on Windows has a legacy code page that cannot hold σ or ⟩.
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    # The matrices are small: BLAS threads only spin against the ingest thread and other processes.
    for variable in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    warnings.formatwarning = _one_line_warning
    from daq_adapters.errors import AdapterError

    try:
        args = _parser(words[0] if words else None).parse_args(words)
        as_json = getattr(args, "json", False)
        with only_json_on_stdout() if as_json else nullcontext(), COMPILATION.shared():
            code = int(import_module(f"streamqt.cli.{args.subcommand}").run(args))
        print(end="", flush=True)  # Left to the exit, a closed pipe would print an exception.
        return code
    except KeyboardInterrupt:
        return 130
    except (StreamqtError, AdapterError) as error:
        reason = str(error)
    except OSError as error:
        if _reader_has_gone(error):
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 0
        reason = f"{error.filename}: {error.strerror}" if error.filename else str(error)
    except MemoryError:
        reason = "out of memory"
    print(f"streamqt: error: {reason}", file=sys.stderr)
    return 2
