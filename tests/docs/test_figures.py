import io
import runpy

import pytest

from tests.support.pages import ROOT, tables

HEADER = "| Case | dB |\n|---|--:|\n"
TABLE = HEADER + "| a | 1 |\n| b | 2 |\n"


@pytest.mark.parametrize(
    ("rows", "is_taken"),
    [
        ("| a | 7 |\n| b | 2 |\n", True),
        ("| a | 7 |\n", True),
        ("| c | 7 |\n", False),
        ("| a | 7 |\n| b | 2 |\n| c | 3 |\n", False),
        ("", False),
    ],
)
def test_a_script_rewrites_its_own_rows_and_adds_none(rows, is_taken, tmp_path, monkeypatch):
    page, text = tmp_path / "page.md", f"Before\n\n{TABLE}\n{TABLE.replace('Case', 'Other')}\nAfter\n"
    page.write_text(text)
    monkeypatch.setattr("sys.stdin", io.StringIO(f"Progress\n{HEADER}{rows}"))
    assert runpy.run_path(ROOT / "scripts/into-manual")["main"](tmp_path) == (not is_taken)
    assert page.read_text() == (text.replace("1", "7", 1) if is_taken else text)


@pytest.mark.parametrize("name", ["README.md", "docs/link.md"])
def test_the_conformance_headline_is_that_of_the_table(name):
    ((header, *rows),) = (rows for _, rows in tables(ROOT / "docs/link.md") if "Margin" in rows[0])
    margins = [float(row[header.index("Margin")]) for row in rows]
    text = (ROOT / name).read_text(encoding="utf-8")
    assert f"{len(rows)} PUSCH requirements" in text and f"by {min(margins)} to {max(margins)} dB" in text


def test_the_readme_gives_the_campaigns_share_of_wrong_results():
    (row,) = (
        row for _, rows in tables(ROOT / "docs/results.md") for row in rows if row[0] == "Silently wrong"
    )
    assert f"{float(row[2].rstrip('%')):g}% were wrong" in (ROOT / "README.md").read_text(encoding="utf-8")
