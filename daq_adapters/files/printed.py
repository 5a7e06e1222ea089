"""Arrays as NumPy and MATLAB print them, rewritten as the lines of a plain table."""

from __future__ import annotations

import re

from daq_adapters.errors import FileFormatError

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_IMAGINARY = rf"{_NUMBER}\*?[ijIJ](?!\w)"
COMPLEX_CELL = re.compile(r"[\d.]\*?[ijIJ](?!\w)")
_WRAPPING = re.compile(r"^\s*(?:\w+\s*=\s*)?(?:(?:np|numpy)\.)?(?:array\(|matrix\()?\s*(?=\[)")


def close_up(text: str) -> str:
    """Take the spaces out of MATLAB's "1 + 2i" and NumPy's "1. +2.j"."""
    text = re.sub(rf"(?<=[\d.]) *([-+]) +(?=(?:\d+,)?{_IMAGINARY})", r"\1", text)
    joined = re.sub(rf"(?<=[\d.]) +(?=[-+]{_IMAGINARY})", "", text)
    # "0 -1j" may also be two entries. It is one where every entry then has both parts, as NumPy prints them.
    cells = re.findall(r"(?<![^\s,;\[(])[-+.\d][^\s,;\[\]()]*", re.sub(r"(?m)^\s*[#%].*", "", joined))
    whole = all(re.fullmatch(rf"[-+]?{_NUMBER}[-+]{_IMAGINARY}", cell) for cell in cells)
    return joined if whole and len(cells) > 1 else text


def unbracket(text: str) -> tuple[list[str], int] | None:
    """The rows of a bracketed literal, and how many matrices they make up if it is a stack."""
    text = re.sub(r"(?m)^\s*[#%].*", "", text)
    if not (opening := _WRAPPING.match(text)) or not re.match(r"[\[\s]+[-+(.\d]", text[opening.end() :]):
        return None
    body = text[opening.end() : text.rfind("]") + 1]
    if "..." in body or body.count("[") != body.count("]"):
        raise FileFormatError("the printed array is shortened or cut off; save it whole, as with numpy.save")
    if text[text.rfind("]") + 1 :].lstrip(".").startswith(("'", "T", "*", "/")):
        raise FileFormatError("it holds an expression; write out the numbers themselves")
    depth = body[: len(body) - len(body.lstrip("[ \t\n"))].count("[")
    if depth > 3:
        raise FileFormatError("it has more than three levels of brackets")
    # NumPy wraps a long row over lines, where MATLAB starts a new row with each.
    rows = re.findall(r"\[([^\[\]]*)\]", body)
    if depth == 1 and len(rows) == 1:
        rows = [row for row in re.split(r"[;\n]", rows[0]) if row.strip()]
        if ";" not in body and len({len(row.replace(",", " ").split()) for row in rows}) > 1:
            rows = [" ".join(rows)]
    stacked = len(re.findall(r"\]\s*,?\s*\]", re.sub(r"\]\s*,?\s*$", "", body))) if depth == 3 else 0
    return [re.sub(r"[,\s]+", " ", row) for row in rows], stacked


def undisplay(lines: list[str]) -> tuple[list[str], float]:
    """MATLAB's display without its common factor, and with its "Columns 1 through 4" blocks side by side."""
    factor = 1.0
    blocks: list[list[str]] = [[]]
    for line in lines:
        if match := re.fullmatch(rf"\s*({_NUMBER}) \*\s*", line):
            factor = float(match[1])
        elif re.fullmatch(r"\s*Columns? \d+(?: (?:through|and) \d+)?:?\s*", line):
            blocks.append([])
        elif line.strip() or len(blocks) == 1:
            blocks[-1].append(line)
    if len({len(block) for block in blocks[1:]}) > 1:
        raise FileFormatError("its blocks of columns differ in length")
    return blocks[0] + [" ".join(parts) for parts in zip(*blocks[1:], strict=True)], factor
