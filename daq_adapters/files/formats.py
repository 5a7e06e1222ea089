"""Telling a file's format by its content, and the one wording of a file that cannot be read."""

from __future__ import annotations

import codecs
import os
import re
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from daq_adapters.encoding import decode, plain
from daq_adapters.errors import AdapterError, FileFormatError, MissingExtraError
from daq_adapters.files import containers, igor, scopes
from daq_adapters.files.hdf5 import open_hdf5
from daq_adapters.files.limits import MAX_TEXT_BYTES
from daq_adapters.files.matlab import open_matlab
from daq_adapters.files.names import is_companion
from daq_adapters.files.options import ReadOptions, option
from daq_adapters.files.tree import Node
from daq_adapters.files.workbook import read_sheets

# Name, reader, how such a file begins, and the suffix that it needs where that beginning proves too little.
_FORMATS: list[tuple[str, Callable[[Path], Node], bytes, str]] = [
    ("HDF5", open_hdf5, rb"(|.{512}|.{1024}|.{2048})\x89HDF\r\n\x1a\n", ""),
    ("NumPy", containers.open_npy, rb"\x93NUMPY", ""),
    ("NumPy", containers.open_npz, rb"PK(\x03\x04|\x05\x06)", ""),
    ("TDMS", containers.open_tdms, rb"TDSm", ""),
    ("WAV", containers.open_wav, rb"(RIFF|RIFX|RF64).{4}WAVE", ""),
    ("MATLAB", open_matlab, rb"MATLAB.{120}(IM|MI)", ""),
    ("LeCroy .trc", scopes.open_lecroy, rb".{0,64}WAVEDESC\0", ""),
    ("Keysight .bin", scopes.open_keysight, rb"AG(01|03|10).{0,11}\0", ""),
    ("Tektronix .wfm", scopes.open_tektronix, rb"(\x0f\x0f|\xf0\xf0):WFM#00[123]", ""),
    ("Tektronix .wfm", scopes.open_by_model, rb".{0,3}LLWFM", ""),
    ("Tektronix .isf", scopes.open_isf, rb"(?i)(\xef\xbb\xbf)?\s*:?(WFM|BYT_N|NR_P)[^\0]*:CURVE? ", ""),
    ("Rigol .bin", scopes.open_rigol, rb"RG0[13].{0,11}\0", ""),
    ("Rigol .wfm", scopes.open_by_model, rb"\xa5\xa5(\xa4\x01|[8\0]\0)|\xa1\xa5\0\0|\x01\xff\xff\xff", ""),
    ("Rigol .wfm", scopes.open_by_model, rb"\x02\0\0\0", ".wfm"),
    ("Rohde & Schwarz .bin", scopes.open_by_model, rb'<\?xml.*<Database.*SaveItemType="Data"', ".bin"),
    ("Siglent .bin", scopes.open_siglent, rb"[\0-\6]\0\0\0", ".bin"),
    ("an Igor wave", igor.open_binary_wave, rb"[\1\2\3\5\7]\0|\0[\1\2\3\5\7]", ".ibw"),
    ("MATLAB", open_matlab, rb".*\0", ".mat"),  # level 4, which PicoScope writes
]
_REFUSED = [
    (rb"TDSh", "it is the index of a TDMS file; give the .tdms file itself"),
    (rb"\xd0\xcf\x11\xe0", "it is an old or encrypted workbook; save it as .xlsx or CSV"),
]


@contextmanager
def reading(path: str | os.PathLike[str]) -> Iterator[None]:
    """Name the file in whatever is found wrong with it."""
    try:
        # Damaged numbers may overflow on the way; they end as NaN or in a refusal.
        with np.errstate(all="ignore"):
            yield
    except MissingExtraError:
        raise
    except AdapterError as error:
        raise FileFormatError(f"{os.fspath(path)}: {error}") from error
    except MemoryError as error:
        raise FileFormatError(f"{os.fspath(path)}: reading it takes more memory than is free") from error


@contextmanager
def parsing(name: str) -> Iterator[None]:
    """Around a library: on a damaged file it may raise anything, from KeyError to struct.error."""
    try:
        yield
    except (AdapterError, MemoryError, Warning):
        raise
    except Exception as error:
        raise FileFormatError(f"it cannot be read as {name}: {str(error) or type(error).__name__}") from error


def _opener(path: Path, head: bytes) -> tuple[str, Callable[[Path], Node | dict[str, str]]] | None:
    suffix = path.suffix.lower()
    for pattern, reason in _REFUSED:
        if re.match(pattern, head):
            raise FileFormatError(reason)
    if is_companion(path):
        raise FileFormatError(f"it holds bare samples; give {path.name[:-8]}.bin, which has their time base")
    if head.startswith(b"PK\x03\x04") and zipfile.is_zipfile(path):
        with parsing("a zip archive"), zipfile.ZipFile(path) as archive:
            if "xl/workbook.xml" in archive.namelist():
                return "an Excel workbook", read_sheets
    for name, opener, signature, needed_suffix in _FORMATS:
        if needed_suffix in ("", suffix) and re.match(signature, head, re.S):
            return name, opener
    if suffix == ".pxp":
        raise FileFormatError("it is a whole Igor experiment; save the wave as Igor binary or Igor text")
    return None


def _text(data: bytes, encoding: str | None) -> str:
    try:
        # An incremental decoder lets a file end in the middle of a character, as a cut one may.
        text = plain(codecs.getincrementaldecoder(encoding)().decode(data)) if encoding else decode(data)
    except UnicodeError as error:
        raise FileFormatError(f"it is not {encoding} text ({error}); see {option('encoding')}") from error
    if len(re.findall("[\0-\x08\x0e-\x1a]", text[:4000])) > max(2, len(text[:4000]) / 100):
        raise FileFormatError("it is binary, in no format known here; export the record as CSV")
    return text


def load(path: Path, options: ReadOptions) -> Node | dict[str, str]:
    """The variables of a file, or its tables as text: by sheet for a workbook, and otherwise under ""."""
    with path.open("rb") as file:
        head = file.read(4096)
    if not head:
        raise FileFormatError("it is empty")
    if found := _opener(path, head):
        with parsing(found[0]):
            return found[1](path)
    if path.stat().st_size > MAX_TEXT_BYTES:
        raise FileFormatError(f"text files are read up to {MAX_TEXT_BYTES >> 20} MB; use .npy, TDMS or HDF5")
    text = _text(path.read_bytes(), options.encoding)
    if re.match(r"\s*IGOR[ \t]*\n", text):
        with parsing("Igor text"):
            return igor.read_text_waves(text)
    if re.search(r"(?is)\bYMU.*:CURVE?\s[^\n]*,", text[:4096]):
        raise FileFormatError("it is a Tektronix .isf file that has been edited; give the scope's own")
    return {"": text}
