import re
import runpy
from pathlib import Path

import pytest

PAGE = Path(__file__).parents[2] / "docs" / "plots.md"


def test_the_example_saves_its_pictures(tmp_path, monkeypatch):
    pytest.importorskip("matplotlib").use("agg")
    monkeypatch.chdir(tmp_path)
    (example,) = re.findall(r"(?s)```python\n(.*?)```", PAGE.read_text(encoding="utf-8"))
    Path("example.py").write_text(example, encoding="utf-8")
    runpy.run_path("example.py")["plt"].close("all")
    assert sorted(path.name for path in tmp_path.glob("*.png")) == ["plots.png", "report.png"]
