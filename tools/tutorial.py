"""Remake the tutorial's notebook, outputs and picture: `python tools/dev.py run -m tools.tutorial`.

docs/tutorial.md is the one source. A `text` block there holds what the block before it prints.
"""

from __future__ import annotations

import re
import shutil
import tempfile
import textwrap
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbformat import v4

from tools.pages import DOCS, Block, blocks

PAGE, NOTEBOOK = DOCS / "tutorial.md", DOCS / "tutorial.ipynb"
# Unlike `!streamqt`, this finds the kernel's own installation whatever the PATH.
COMMAND = "%run -m streamqt"
_CHATTER = re.compile(r"[\w ]+: \d+%$|Saved |.*[Cc]ompil")


def _runs(block: Block) -> bool:
    return block.language in ("python", "sh") and not block.excuse


def notebook(page: str) -> nbformat.NotebookNode:
    """The page as cells. Its outputs and picture are left out, since the cells make them."""
    page = re.sub(r"(?ms)^```text\n.*?^```\n\n|^!\[[^\n]*\n\n", "", page)
    page = re.sub(
        r"(?m)^Type the `streamqt` lines.*", f"In a terminal, `{COMMAND}` is just `streamqt`.", page
    )
    cells, position = [], 0
    for block in filter(_runs, blocks(page)):
        code = re.sub(r"(?m)^streamqt", COMMAND, block.text) if block.language == "sh" else block.text
        cells += [
            v4.new_markdown_cell(page[position : block.span[0]].strip()),
            v4.new_code_cell(code.strip()),
        ]
        position = block.span[1]
    cells.append(v4.new_markdown_cell(page[position:].strip()))
    for number, cell in enumerate(cells):
        cell.id = f"cell-{number}"
    kernel = {"name": "python3", "display_name": "Python 3", "language": "python"}
    return v4.new_notebook(cells=cells, metadata={"kernelspec": kernel})


def execute(book: nbformat.NotebookNode, folder: Path) -> list[str]:
    """Run the notebook in `folder`, and return what each code cell printed."""
    NotebookClient(book, timeout=600, resources={"metadata": {"path": str(folder)}}).execute()
    printed = []
    for cell in (cell for cell in book.cells if cell.cell_type == "code"):
        printed.append("".join(output.get("text", "") for output in cell.outputs))
        # `%run` shows a command's failure, but does not raise it.
        if any(output.output_type == "error" for output in cell.outputs) or ": error:" in printed[-1]:
            raise RuntimeError(f"{cell.source}\n{printed[-1]}")
    return printed


def _shown(printed: str) -> str:
    lines = [line for line in printed.splitlines() if not _CHATTER.match(line)]
    return "\n".join(textwrap.fill(line, 124, subsequent_indent="    ") for line in lines)


def main() -> None:
    page = PAGE.read_text(encoding="utf-8")
    NOTEBOOK.write_text(nbformat.writes(notebook(page)) + "\n", encoding="utf-8", newline="\n")
    with tempfile.TemporaryDirectory() as folder:
        printed = execute(notebook(page), Path(folder))
        shutil.copy(Path(folder) / "run.png", DOCS / "images" / "tutorial.png")
    # From the end, so that the spans of the blocks before still hold.
    for block in reversed(blocks(page)):
        if block.language == "text":
            page = f"{page[: block.span[0]]}```text\n{_shown(printed[-1])}\n```{page[block.span[1] :]}"
        elif _runs(block):
            printed.pop()
    PAGE.write_text(page, encoding="utf-8", newline="\n")


if __name__ == "__main__":
    main()
