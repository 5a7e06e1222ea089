"""Text exports of oscilloscopes, spreadsheets and LabVIEW (.lvm), read by their structure."""

from __future__ import annotations

import re
from dataclasses import replace
from itertools import pairwise

import numpy as np

from daq_adapters.errors import FileFormatError
from daq_adapters.files.blocks import Block, Layout, drop_cut_line, find_blocks, find_layout
from daq_adapters.files.columns import to_traces
from daq_adapters.files.dialect import Dialect, sniff
from daq_adapters.files.header import Pairs, is_axis, read_headings, read_settings
from daq_adapters.files.header_units import with_header_units
from daq_adapters.files.metadata import Metadata
from daq_adapters.files.numbers import parse_cell
from daq_adapters.files.options import ReadOptions, option, warn
from daq_adapters.files.printed import COMPLEX_CELL, close_up
from daq_adapters.files.roles import Column, roles, rows_are_shots
from daq_adapters.files.tree import real_if_exact
from daq_adapters.files.units import is_unit, split_heading
from daq_adapters.files.variables import COMPLEX, matrix_traces
from daq_adapters.trace import Trace

_WIDE = 32  # columns from which a table with few rows holds one record a row


def table_lines(text: str) -> tuple[list[str], bool]:
    """The lines of a table, and whether the last has its line end."""
    if text.startswith("LabVIEW Measurement"):
        special = r"\*\*\*Start_Special\*\*\*.*?\*\*\*End_Special\*\*\*"
        text = re.sub(special, lambda match: "\n" * match[0].count("\n"), text, flags=re.S)
    if not text.strip():
        raise FileFormatError("it is empty")
    if re.match(r'\s*(?:\[?\s*\{\s*"|\[\s*[-\d\[]|<\?xml|<html|<!doctype)', text, re.I):
        raise FileFormatError("it is JSON or XML, not a delimited table")
    lines = text.rstrip("\n").split("\n")
    # A spreadsheet that took whole lines for cells saves each in quotes.
    if all(
        re.fullmatch(r'"[^"]*(?:[;\t]|\.\d+(?:[eE][-+]?\d+)?, ?[-+\d])[^"]*"', line) for line in lines[-4:]
    ):
        lines = [re.sub(r'^"(.*)"$', r"\1", line).replace('""', '"') for line in lines]
    return lines, text.endswith("\n")


def _drop_numeric_heading(block: Block, lines: list[str], dialect: Dialect) -> None:
    """Take out a first row that counts the samples, or numbers the columns as pandas does."""

    def whole(line: str) -> bool:
        return all(cell.isdecimal() for cell in dialect.split(line) if cell)

    line, first = lines[block.line - 1], block.rows[0]
    rest = lines[block.line : block.line - 1 + len(block.rows)]
    if block.header or len(rest) < 16 or not whole(line) or any(map(whole, filter(None, rest))):
        return
    numbers = [number for number in first if not np.isnan(number)]
    numbered = numbers[0] in (0, 1) and np.all(np.diff(numbers) == 1)
    second, third = block.rows[1][0].real, block.rows[2][0].real
    on_the_clock = len(first) > 1 and abs(first[0] - (2 * second - third)) < 0.05 * (third - second)
    if (numbered or numbers[0] == len(rest)) and not on_the_clock:
        if len(first) == 1:
            warn(f"the first line, {line!r}, is read as a heading; if it is a sample, give it decimals")
        del block.rows[0], block.beside[:1]
        block.line += 1
        block.blanks = [row - 1 for row in block.blanks]


def _channel_column(block: Block, layout: Layout) -> list[Column]:
    """A column of labels such as CH1 and CH2, as numbers."""
    for position in layout.labels:
        cells = ["".join(row[position : position + 1]) for row in block.beside]
        found = [re.fullmatch(r"(?i)(?:ch|chan|channel|c|ai) ?(\d+)", cell) for cell in cells]
        if all(found) and len(set(cells)) > 1:
            return [Column(np.array([float(match[1]) for match in found if match]), "channel")]
    return []


def _later_headings(given: Pairs | None, earlier: Pairs) -> Pairs:
    """Between blocks, a remark can look like headings, and real ones may leave out their units."""
    if not given:
        return earlier
    if len(given) == 1:
        real = bool(given[0][1] or re.search(r"\d", given[0][0]))
    else:
        real = given[0][0] in ("", earlier[0][0]) or is_axis(given[0][0]) or all(unit for _, unit in given)
    if not real:
        return earlier
    return [
        (name or old_name, unit or (old_unit if name in ("", old_name) else ""))
        for (name, unit), (old_name, old_unit) in zip(given, earlier, strict=True)
    ]


def _named_by_source(tables: list[list[Column]], options: ReadOptions) -> list[Trace]:
    """The tables' traces. Those under headers that name different inputs are channels, not segments."""
    found = [(table[-1].metadata.text("source"), to_traces(table, options)) for table in tables]
    lone = all(source and len({trace.channel for trace in traces}) == 1 for source, traces in found)
    rename = lone and len({source for source, _ in found}) > 1
    return [
        replace(trace, channel=source) if rename else trace for source, traces in found for trace in traces
    ]


def _without_scraps(blocks: list[Block]) -> list[Block]:
    """Drop a line or two of bare numbers in a header or footer; they would pass for a segment."""
    longest = max(len(block.rows) for block in blocks)
    kept = [k for k, block in enumerate(blocks) if len(block.rows) > 2 or longest < 8]
    before = [line for block in blocks[: kept[0]] for line in block.header]
    blocks[kept[0]].header[:0] = before
    blocks[kept[0]].footer = blocks[0].footer
    for block in blocks[: kept[0]] + blocks[kept[-1] + 1 :]:
        warn(f"the numbers on line {block.line} stand apart from the table, and are left out")
    return blocks[kept[0] : kept[-1] + 1]


def _check_text_columns(block: Block, dialect: Dialect, layout: Layout) -> None:
    cells = block.beside[-1] if block.beside else []
    for cell in (cells[position] for position in layout.labels if position < len(cells)):
        if parse_cell(cell, ".") or parse_cell(cell, ","):
            raise FileFormatError(f"{cell!r} has another decimal mark than the columns beside it")
        if re.match(r"[-+]?[\d.]", cell):
            warn(f"the column that holds {cell[:40]!r} is not numbers, and is left out")


def _continues(earlier: list[Column], later: list[Column], options: ReadOptions) -> bool:
    """Whether a block carries on where the one before it stopped, as after a repeated heading."""
    if [(column.name, column.unit) for column in earlier] != [(column.name, column.unit) for column in later]:
        return False
    found = roles(earlier if len(earlier[0].values) > len(later[0].values) else later, options)
    for role, before, after in zip(found, earlier, later, strict=True):
        if role in ("time", "index"):
            steps = np.diff(np.concatenate([before.values[-9:], after.values[:9]]))
            return bool(0 <= after.values[0] - before.values[-1] <= 10 * np.median(steps))
    interval = earlier[0].metadata.interval_s(options.time_unit)
    if interval is None:
        return False
    first, second = (part[0].metadata.start_s(interval, options.time_unit) or 0 for part in (earlier, later))
    return abs((second - first) / interval - len(earlier[0].values)) < 0.05


def _split_at_blanks(columns: list[Column], block: Block) -> list[list[Column]]:
    """With no time column, an empty line may part two records, or stand for a sample."""
    size = len(block.rows)
    edges = sorted({0, *block.blanks, size})
    lengths = set(np.diff(edges).tolist())
    if len(edges) == 2 or lengths == {1}:
        return [columns]
    if len(lengths) > 1:
        raise FileFormatError(
            f"line {block.line + edges[1]} is empty, and with no time column it may or may not stand for a "
            "sample; delete it, or write nan there"
        )
    return [[replace(column, values=column.values[a:b]) for column in columns] for a, b in pairwise(edges)]


def _wide_traces(block: Block, dialect: Dialect, layout: Layout, options: ReadOptions) -> list[Trace]:
    matrix = np.array(block.rows)
    stated = read_settings(block, dialect, replace(layout, numeric=layout.numeric[:1]))[0]
    if 0 not in layout.labels:
        label = max((k for k in layout.labels if k < layout.numeric[-1]), default=0)
        if before := sum(k < label for k in layout.numeric):
            warn(
                f"the {before} numbers before the text in each row are taken to describe it, and are left out"
            )
            matrix = matrix[:, before:]
        return matrix_traces(Column(matrix, "", "", stated), replace(options, array_rows="shots"))
    labelled = zip(matrix, block.beside, strict=True)
    columns = []
    for row, cells in labelled:
        name, unit = split_heading(cells[0])
        columns.append(Column(row, name, cells[1] if is_unit(cells[1]) else unit, stated))
    return to_traces(with_header_units(block.header, columns, options), options)


def _paired(trace: Trace, options: ReadOptions) -> Trace:
    if not options.iq:
        raise FileFormatError(f"it {COMPLEX}")
    values, interval = trace.values[: len(trace.values) // 2 * 2].view(complex), trace.sample_interval_s
    return replace(trace, values=values, sample_interval_s=interval and 2 * interval)


def text_traces(text: str, options: ReadOptions) -> list[Trace]:
    lines, ended = table_lines(text)
    if COMPLEX_CELL.search(lines[-1]):
        lines = close_up("\n".join(lines)).split("\n")
    dialect = sniff(lines, options)
    if not ended:
        drop_cut_line(lines, dialect)
    layout = find_layout(lines, dialect)
    blocks = _without_scraps(find_blocks(lines, dialect, layout))
    if not options.iq and any(np.iscomplexobj(block.rows[-1]) for block in blocks):
        raise FileFormatError(f"it {COMPLEX}")
    wide = len(layout.numeric) >= _WIDE or options.array_rows
    if wide and rows_are_shots(np.array(blocks[0].rows), options):
        return [trace for block in blocks for trace in _wide_traces(block, dialect, layout, options)]
    _check_text_columns(blocks[0], dialect, layout)
    _drop_numeric_heading(blocks[0], lines, dialect)

    tables: list[list[Column]] = []
    headings = [("", "")] * len(layout.numeric)
    stated = [Metadata()] * len(layout.numeric)
    for block in blocks:
        given = read_headings(block, dialect, layout)
        headings = given or headings if block is blocks[0] else _later_headings(given, headings)
        stated = [
            new.over(old) for new, old in zip(read_settings(block, dialect, layout), stated, strict=True)
        ]
        columns = [
            Column(real_if_exact(values), name, block.units.get(position, unit), metadata)
            for position, values, (name, unit), metadata in zip(
                layout.numeric, np.array(block.rows).T, headings, stated, strict=True
            )
        ]
        columns = with_header_units(block.header + block.footer, columns, options)
        headings, stated = [(c.name, c.unit) for c in columns], [c.metadata for c in columns]
        columns += _channel_column(block, layout)
        if tables and _continues(tables[-1], columns, options):
            tables[-1] = [
                replace(before, values=np.concatenate([before.values, after.values]))
                for before, after in zip(tables[-1], columns, strict=True)
            ]
        elif len(block.rows) < 3 or {"time", "index"} & set(roles(columns, options)):
            tables.append(columns)
        else:
            repeated = {re.sub(r"\d+", "", line) for line in blocks[0].header}
            announced = any(re.sub(r"\d+", "", line) in repeated for line in block.header)
            if tables and not announced and len(block.rows) != len(blocks[0].rows):
                raise FileFormatError(
                    f"line {block.line - 1}: {block.header[-1][:40]!r} interrupts the numbers, and with no "
                    "time column it may or may not stand for a sample; delete it, write nan, or see "
                    f"{option('decimal')}"
                )
            tables += _split_at_blanks(columns, block)
    traces = _named_by_source(tables, options)
    # A Tektronix scope writes I and Q in turn down one column, and says so only by these settings.
    interleaved = any(line.startswith("IQ_centerFrequency") for line in blocks[0].header)
    return [_paired(trace, options) for trace in traces] if interleaved and len(traces) == 1 else traces
