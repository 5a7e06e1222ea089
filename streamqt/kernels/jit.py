"""How kernels are compiled, and the BLAS and LAPACK routines that they call in place."""

from __future__ import annotations

import hashlib
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np
from llvmlite.binding import add_symbol
from numba import njit, types
from numba.extending import get_cython_function_address

from streamqt.kernels.compiling import COMPILATION

# These are numba's private parts. Without them the kernels work as well, from its plain cache and in silence.
try:
    from numba.core.caching import FunctionCache
    from numba.core.event import Listener, register
except ImportError:
    FunctionCache = Listener = object  # type: ignore[misc,assignment]

Function = TypeVar("Function", bound=Callable[..., Any])


_ROOT = Path(__file__).parents[2]
_IMPORT = re.compile(rb"^from (streamqt[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
_CONSTANT = re.compile(rb"\b[A-Z][A-Z_0-9]+\b")


@cache
def _text(path: Path) -> bytes:
    """A source file, from a folder or a zip archive. It is empty if there is none."""
    try:
        return bytes(__spec__.loader.get_data(str(path)))  # type: ignore[union-attr]
    except (OSError, AttributeError):
        return b""


def _compiled_sources(path: Path, found: dict[Path, bytes]) -> dict[Path, bytes]:
    """A module's text, and that of every module from which it can take a kernel or a constant."""
    found[path] = text = _text(path)
    if b"streamqt.kernels" not in text:
        return found
    for module, names in _IMPORT.findall(text):
        base = _ROOT.joinpath(*module.decode().split("."))
        inside = [base / f"{name.decode()}.py" for name in re.findall(rb"\w+", names)]
        for other in (base.with_suffix(".py"), *(inside if _text(base / "__init__.py") else ())):
            if other in found or not _text(other) or other.stem == "compiling":
                continue
            if "kernels" in other.parts or _CONSTANT.search(names) or b"kernels.jit" in _text(other):
                _compiled_sources(other, found)
    return found


@cache
def _edition(filename: str) -> str:
    """A digest for the names of a module's cache files.

    numba's cache notices a change to a kernel's own file, but not to the kernels and constants that it takes
    from others. With this in the name, an upgrade cannot leave old code running.
    """
    return hashlib.sha256(b"".join(_compiled_sources(Path(filename), {}).values())).hexdigest()[:8]


class _Cache(FunctionCache):
    """numba's cache, made safe for processes that fill it together, and for a damaged or full disk."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            found = super().load_overload(sig, target_context)
        except Exception:
            with suppress(OSError):
                self.flush()
            return None
        # Two signatures that are saved at the same moment can be given one file.
        if found is None or tuple(found.signature.args) != tuple(sig):
            return None
        COMPILATION.loaded(self._py_func)
        return found

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except OSError:
            COMPILATION.cached = False


class _Reporter(Listener):
    def on_start(self, found: Any) -> None:
        if found.data["dispatcher"].py_func in COMPILATION.kernels:
            COMPILATION.began()

    def on_end(self, found: Any) -> None:
        if (function := found.data["dispatcher"].py_func) in COMPILATION.kernels:
            COMPILATION.ended(function)


if Listener is not object:
    register("numba:compile", _Reporter())


def _compiled(function: Function, nogil: bool, strict: bool = False) -> Function:
    function.__qualname__ += f"_{_edition(function.__code__.co_filename)}"
    flags = False if strict else {"reassoc", "contract", "nsz"}
    options: dict[str, Any] = {"fastmath": flags, "error_model": "numpy", "no_cfunc_wrapper": True}
    dispatcher: Any = njit(nogil=nogil, **options)(function)
    try:
        if FunctionCache is not object and hasattr(dispatcher, "_cache"):
            dispatcher._cache = _Cache(function)
        else:
            dispatcher.enable_caching()
    except (RuntimeError, OSError):  # Nowhere to write the cache: compile at each start.
        COMPILATION.cached = False
    # numba would compile a kernel once more for each constant that another kernel calls it with.
    if template := getattr(dispatcher, "get_call_template", None):
        dispatcher.get_call_template = lambda args, kws: template(tuple(map(types.unliteral, args)), kws)
    COMPILATION.kernels.add(function)
    return cast(Function, dispatcher)


def kernel(function: Function) -> Function:
    """Compile without the GIL, cached on disk. Sums may be reordered; NaN and infinity keep their meaning."""
    return _compiled(function, nogil=True)


def brief_kernel(function: Function) -> Function:
    """A kernel that keeps the GIL, because winning it back from a busy thread takes longer than it does."""
    return _compiled(function, nogil=False)


def strict_kernel(function: Function) -> Function:
    """A brief kernel that rounds as written. Otherwise two copies of one formula may differ by a bit."""
    return _compiled(function, nogil=False, strict=True)


def _routine(library: str, name: str, arguments: int) -> Any:
    # Linking by symbol name, unlike a ctypes pointer, leaves the calling kernel cacheable.
    add_symbol(f"streamqt_{name}", get_cython_function_address(f"scipy.linalg.cython_{library}", name))
    return types.ExternalFunction(f"streamqt_{name}", types.void(*[types.voidptr] * arguments))


_dsyrk = _routine("blas", "dsyrk", 10)
_dpotrf = _routine("lapack", "dpotrf", 5)
_dtrtri = _routine("lapack", "dtrtri", 6)

# The arrays are in C order, so Fortran's upper triangle is their lower one.
_UPPER, _NO = np.array([ord("U")], np.uint8), np.array([ord("N")], np.uint8)
_ONE = np.ones(1)


@kernel
def _sizes(first: int, second: int) -> np.ndarray:
    sizes = np.empty(3, np.int32)
    sizes[0], sizes[1], sizes[2] = first, second, 0
    return sizes


@kernel
def add_outer_products(matrix: np.ndarray, rows: np.ndarray) -> None:
    """matrix += rowsᵀ rows, in the lower triangle alone."""
    sizes = _sizes(len(matrix), len(rows))
    side, depth, one = sizes.ctypes, sizes[1:].ctypes, _ONE.ctypes
    _dsyrk(_UPPER.ctypes, _NO.ctypes, side, depth, one, rows.ctypes, side, one, matrix.ctypes, side)


@kernel
def cholesky(matrix: np.ndarray, size: int) -> bool:
    """Overwrite the leading lower triangle with L, where L Lᵀ was there. False if it is not positive."""
    sizes = _sizes(size, len(matrix))
    _dpotrf(_UPPER.ctypes, sizes.ctypes, matrix.ctypes, sizes[1:].ctypes, sizes[2:].ctypes)
    return sizes[2] == 0


@kernel
def invert_triangle(matrix: np.ndarray, size: int) -> bool:
    """Overwrite the leading lower triangle with its inverse. False if it is singular."""
    sizes = _sizes(size, len(matrix))
    _dtrtri(_UPPER.ctypes, _NO.ctypes, sizes.ctypes, matrix.ctypes, sizes[1:].ctypes, sizes[2:].ctypes)
    return sizes[2] == 0
