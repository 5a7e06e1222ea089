import re
import runpy
from pathlib import Path

import pytest

from streamqt.cesium import load_experiment

DOCS = Path(__file__).parents[2] / "docs"


@pytest.mark.parametrize("page", ["experiments.md", "other-systems.md", "design.md"])
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blocks = re.findall(r"(?s)```(python|toml)\n(.*?)```", (DOCS / page).read_text(encoding="utf-8"))
    assert blocks
    for language, text in blocks:
        Path("example").write_text(text, encoding="utf-8")
        (runpy.run_path if language == "python" else load_experiment)("example")
