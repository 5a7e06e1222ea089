"""A table of files, as people save it."""

from pathlib import Path

import openpyxl
import pytest

from streamqt import InputError
from streamqt.records.metadata import Metadata
from streamqt.records.table import read_table, typed_tags
from streamqt.tags import TAGS, TAGS_CHARACTERS, checked_tags, fitting_tags

CLEAN = "file,pulse_us,state,target\nrun/a.csv,2.5,007,cat\nrun/b.csv,-1,μ wave,kets/b.npy\n"


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "shots.csv").write_bytes(text.encode(encoding))
    return read_table(tmp_path / "shots.csv")


def expected(folder):
    return {
        folder / "run/a.csv": {None: Metadata({"pulse_us": 2.5, "state": "007"}, "cat")},
        folder / "run/b.csv": {
            None: Metadata({"pulse_us": -1, "state": "μ wave"}, str(folder / "kets/b.npy"))
        },
    }


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        "\ufeff" + CLEAN.replace("\n", "\r\n").replace("/", "\\"),
        "sep=;\n" + CLEAN.replace(",", ";").replace("2.5", "2,5"),
        CLEAN.replace("2.5", '"2,50"').replace("-1", "−1"),
        CLEAN.replace(",", "\t").replace(" ", "\xa0"),
        "".join(
            f"{x},{line}\n" for x, line in zip(["x", "#N/A", "#DIV/0!"], CLEAN.splitlines(), strict=True)
        ),
        CLEAN.replace("μ wave", '"μ wave"').replace(",", "   "),
        "Files,,,\nof Monday\n\n" + CLEAN.replace("\n", ",,\n,,,\n") + "# the end\n",
        "# " + CLEAN.replace("file", "File Name").replace("target", " TARGET"),
        CLEAN.replace("target\n", "target\n,us,,\n"),
        "".join(f"{index},{line}\n" for index, line in zip(["", 0, 1], CLEAN.splitlines(), strict=True)),
    ],
)
def test_every_form_reads_alike(tmp_path, text):
    assert read(tmp_path, text) == expected(tmp_path)


def test_utf_16_and_a_workbook(tmp_path):
    assert read(tmp_path, CLEAN, "utf-16") == expected(tmp_path)
    book = openpyxl.Workbook()
    book.active.append(["file", "pulse_us", "state", "target"])
    book.active.append(["run/a.csv", 2.5, "007", "cat"])
    book.active.append(["run/b.csv", -1, "μ wave", "kets/b.npy"])
    book.save(tmp_path / "shots.xlsx")
    assert read_table(tmp_path / "shots.xlsx") == expected(tmp_path)


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("name,x\na.csv,1\n", "heading 'file'"),
        ("file,x\n", "lists no record"),
        ("file,x\na.csv,2,5\n", "line 2: it has 3 cells under 2"),
        ("file;x\na.csv;1,250\nb.csv;2,500\n", "decimals or thousands"),
        ("file,x\na.csv,1\n,2\n", "line 3: it names no file"),
        ("file,x,x\na.csv,1,2\n", "two columns for 'x'"),
        ("file,x\na.csv,1\n./a.csv,2\n", "listed twice"),
        ("file,segment\na.csv,1\na.csv,\n", "listed twice"),
        ("file,segment\na.csv,1.5\n", "whole number"),
        ("file,segment,plan\na.csv,0,p\na.csv,1,q\n", "one plan"),
        (f"file,x\na.csv,{'y' * 300}\n", "line 2: the tag 'x'"),
    ],
)
def test_what_is_unclear_is_named(tmp_path, text, reason):
    with pytest.raises(InputError, match=reason):
        read(tmp_path, text)


def test_another_number_settles_the_mark(tmp_path):
    rows = read(tmp_path, "file;x;day\na.csv;1,250;01.02.2024\nb.csv;0,5;01.02.2024\n").values()
    assert [row[None].tags for row in rows] == [{"x": x, "day": "01.02.2024"} for x in (1.25, 0.5)]


def test_given_files_pick_rows_and_need_one():
    table = {"file": ["a.csv", "b.csv"], "x": [1, 2]}
    assert read_table(table, [Path("b.csv")]) == {Path("b.csv"): {None: Metadata({"x": 2})}}
    with pytest.raises(InputError, match=r"no row for c\.csv"):
        read_table(table, [Path("c.csv")])


def test_typed_tags():
    assert typed_tags(["a=2.5", "b=True", "c=x=y", "d="]) == {"a": 2.5, "b": True, "c": "x=y", "d": ""}
    with pytest.raises(InputError, match="NAME=VALUE"):
        typed_tags(["a"])


@pytest.mark.parametrize("value", [1.5, "x" * 200])
def test_too_many_settings_keep_those_that_matter(value):
    settings = {f"g{k}": value for k in range(400)} | {"ramp": [1, 2], "unset": float("nan")}
    tags, left = fitting_tags(settings, ["g399"])
    assert checked_tags(tags) == tags and "g399" in tags and len(tags) + len(left) == 400
    assert len(tags) == TAGS or len(tags) * 204 > TAGS_CHARACTERS - 204
