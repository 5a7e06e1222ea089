"""Turns the plain Markdown of docs/ into the site, so that no page needs syntax that only the site reads.

docs/index.md gives the order of the pages, and docs/api.md the names whose docstrings are shown.
"""

from __future__ import annotations

import argparse
import os
import re
import sys
from importlib import import_module
from pathlib import Path
from typing import Any
from unittest.mock import patch

import griffe
from mkdocs.structure.files import File, Files

HERE = Path(__file__).resolve().parent
sys.path.insert(0, str(HERE.parents[1]))

from streamqt.cli.main import COMMANDS  # noqa: E402
from tools.pages import contents, public_names  # noqa: E402

_MEANING = re.compile(r"(?m)^([a-z_][\w.]*(?:, [a-z_][\w.]*)*): (.*(?:\n {4}.*)*)")


class Meanings(griffe.Extension):
    """Shows a docstring's "name: meaning" lines as a list of definitions."""

    def on_object(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            obj.docstring.value = _MEANING.sub(_definition, obj.docstring.value)

    def on_class(self, *, cls: griffe.Class, **_: Any) -> None:
        # A field that the class's own docstring explains would be a heading over nothing.
        for name, member in list(cls.members.items()):
            if name != "__init__" and not member.has_docstring:
                del cls.members[name]


def _definition(found: re.Match[str]) -> str:
    names = ", ".join(f"`{name}`" for name in found[1].split(", "))
    return f"\n{names}\n:   {' '.join(found[2].split())}\n"


def _module_page(module: str, names: dict[str, list[str]]) -> str:
    entries = (f"::: {module}.{name}\n    options:\n      members: {shown}" for name, shown in names.items())
    return "\n\n".join([f"# {module}", *entries])


def _commands_page() -> str:
    parts = ["# Commands", "This is what `streamqt COMMAND --help` prints."]
    for name, summary in COMMANDS.items():
        parser = argparse.ArgumentParser(prog=f"streamqt {name}", description=summary)
        import_module(f"streamqt.cli.{name}").configure(parser)
        with patch.dict(os.environ, COLUMNS="100", NO_COLOR="1"):
            parts += [f"## {name}", f"```text\n{parser.format_help()}```"]
    return "\n\n".join(parts)


def on_config(config: Any) -> None:
    parts: dict[str, list[Any]] = {
        part: [{title: page} for page, title in pages.items()] for part, pages in contents().items()
    }
    modules = [{module.removeprefix("streamqt."): f"api-{module}.md"} for module in public_names()]
    parts["Reference"] += [{"Commands": "commands.md"}, {"Docstrings": modules}]
    config.nav = [{"Start here": "index.md"}, *({part: pages} for part, pages in parts.items())]


def on_files(files: Files, config: Any) -> None:
    made = {f"api-{module}.md": _module_page(module, names) for module, names in public_names().items()}
    made |= {"commands.md": _commands_page(), "site.css": (HERE / "site.css").read_text(encoding="utf-8")}
    for name, content in made.items():
        files.append(File.generated(config, name, content=content))


def _linked(markdown: str) -> str:
    """docs/api.md, with each name leading to its docstring."""
    for module, names in public_names().items():
        start = markdown.index(f"| **`{module}`** |")
        section = markdown[start:]
        for name in names:
            section = re.sub(rf"(?m)^\| `{name}`", f"| [`{name}`][{module}.{name}]", section, count=1)
        markdown = markdown[:start] + section
    return markdown


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    if page.file.src_uri == "api.md":
        markdown = _linked(markdown)
    # A marker would join the table beside it.
    return re.sub(r"(?m)^<!--.*-->$", "", markdown)
