"""The examples in the README and the manual run, and print what they show."""

import doctest
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.rst", *ROOT.glob("doc/*.rst"), *ROOT.glob("doc/guide/*.rst")]


@pytest.mark.parametrize(
    "page", sorted(p for p in PAGES if ">>>" in p.read_text()), ids=lambda p: p.name
)
def test_page(page, tmp_path, monkeypatch):
    if "import dask" in page.read_text():
        pytest.importorskip("dask")
    monkeypatch.chdir(tmp_path)
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    assert doctest.testfile(page, module_relative=False, optionflags=flags).failed == 0
