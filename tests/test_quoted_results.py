"""The benchmarks' page, and each figure that the README quotes from it."""

import pkgutil
import re
from pathlib import Path

import numpy as np
import pytest

from tests.benchmarks import ablation
from tests.benchmarks.__main__ import SECTIONS
from tests.benchmarks.measure import with_tables

ROOT = Path(__file__).parents[1]
SIGMA, CENTRE, RECENT = "σ alone", "Centre, shape and bounds", "Recent errors"
PEERS = "LightGBM", "CatBoost", "NGBoost", "forest", "ondil"
LEAD = "lead over the best peer"
SOURCES = {  # the README's row: the benchmarks' section, row and column for xar_uq
    "skill of σ alone": (SIGMA, "mean", "xar_uq"),
    "skill with a learned centre": (CENTRE, "mean", "bounds"),
    "skill with recent errors": (RECENT, "mean", "with `delay`"),
    "seconds to fit σ": (SIGMA, "seconds to fit all", "xar_uq"),
    "seconds to fit 400,000": ("Many inputs", "seconds to fit", "xar_uq"),
}


def section(page, heading):
    text = (ROOT / page).read_text("utf-8")
    return re.search(rf"^#+ {heading}\n(.*?)(?=^#|\Z)", text, re.M | re.S)[1]


def table(heading, page="docs/benchmarks.md"):
    """A section's first table, with each row's cells under their columns' names."""
    lines = re.search(r"(^\|.*\n)+", section(page, heading), re.M)[0].splitlines()
    header, _, *rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in lines)
    return [(row[0], dict(zip(header[1:], row[1:], strict=True))) for row in rows]


def numbers(text):
    return [float(n) for n in re.findall(r"-?\d+(?:\.\d+)?", text.replace("−", "-"))]


def by_case(heading, column):
    return np.array([numbers(row[column])[0] for name, row in table(heading) if name[0] == "`"])


def test_the_readme_table_has_each_rows_best_peer():
    for label, row in table("How good it is", "README.md"):
        heading, name, ours = next(v for start, v in SOURCES.items() if label.startswith(start))
        source = dict(table(heading))[name]
        peers = {peer: source[peer] for peer in PEERS if source.get(peer)}
        best = (max if "skill" in label else min)(peers, key=lambda peer: float(peers[peer]))
        assert row == {"xar_uq": source[ours], "its best peer": peers[best], "which is": best}


def test_each_section_has_a_place_on_the_page_and_fills_only_that():
    page = (ROOT / "docs" / "benchmarks.md").read_text("utf-8")
    assert set(re.findall(r"<!-- ([\w-]+)(?: targets)? -->\n\n\|", page)) == set(SECTIONS)
    tables = [("", "| a |\n"), (" targets", "| b |\n"), ("", "| c |\n")]
    before = "<!-- x -->\n\n| old |\n\n<!-- y -->\n\n| other |\n\n<!-- x -->\n\n\nend"
    after = "<!-- x -->\n\n| a |\n\n<!-- y -->\n\n| other |\n\n<!-- x -->\n\n| c |\n\nend"
    assert with_tables(before, "x", tables) == after
    with pytest.raises(ValueError, match="2 tables, but 1"):
        with_tables(before, "y", tables)


def test_the_readme_counts_of_leads():
    sentence = section("README.md", "How good it is").split("|")[-1]
    alone, centred = by_case(SIGMA, LEAD), by_case(CENTRE, LEAD)
    assert numbers(sentence) == [sum(alone > 0), sum(centred > 0), -min(*alone, *centred)]


@pytest.mark.parametrize("part", ablation.SWITCHES)
def test_each_part_that_the_ablation_switches_off_exists(part):
    with ablation.switched_off(part) as replacement:
        assert pkgutil.resolve_name(ablation.SWITCHES[part].target) is replacement
