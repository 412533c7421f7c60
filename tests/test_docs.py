"""The code in the README and the manual runs, and their links lead somewhere."""

import re
import shutil
import subprocess
import sys

import pytest

import morbdo
from scripts.manual import PAGES, ROOT, outputs

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
NUMBER = re.compile(r"\d[\d,]*(\.\d*)?(e[+-]\d+)?")


def words(text):
    return NUMBER.sub("0", text).replace("─", "").replace("[", " ").replace("]", " ").split()


def decimals(text):
    """Counts and sampled probabilities are left out, since they can differ from one processor to the next."""
    plain = (
        number for number in NUMBER.finditer(re.sub(r"\S+–\S+", "", text)) if number[1] and not number[2]
    )
    return [float(number[0].replace(",", "")) for number in plain if number[1] != "."]


@each_page
@pytest.mark.may_warn("was cut short to keep within max_calls", "'g' is curved")
def test_the_code_runs_and_prints_what_the_page_shows(page, tmp_path, monkeypatch):
    if '"ccx"' in (text := page.read_text("utf-8")) and not shutil.which("ccx"):
        pytest.skip("CalculiX (ccx) is not installed")
    monkeypatch.chdir(tmp_path)
    for block, printed in outputs(text):
        assert sorted(words(printed)) == sorted(words(block[2]))
        assert sorted(decimals(printed)) == pytest.approx(sorted(decimals(block[2])), rel=0.02)


@each_page
def test_links_lead_somewhere(page):
    for target, heading in re.findall(r"\]\(([^):#]*)(?:#([^)]+))?\)", page.read_text("utf-8")):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if heading:
            titles = re.findall(r"^#+ (.*)", linked.read_text("utf-8"), re.M)
            assert heading in [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles]


def test_every_export_is_in_the_reference():
    reference = (ROOT / "docs" / "reference" / "api.md").read_text("utf-8")
    assert [name for name in morbdo.__all__ if not re.search(rf"\b{name}\b", reference)] == []
    assert all(getattr(morbdo, name).__doc__ for name in morbdo.__all__)


def test_the_worked_examples_script_prints_the_table_in_the_manual():
    script = ROOT / "scripts" / "reproduce_examples.py"
    printed = subprocess.run([sys.executable, script], capture_output=True, text=True, check=True).stdout
    manual = (ROOT / "docs" / "benchmarks.md").read_text("utf-8")
    for objective in ("6.72566", "27.74657", "3,038.61", "15.1842", "1,087,777"):
        assert objective in printed
        assert objective in manual

    def numbers(pairs):
        return [int(count.replace(",", "")) for pair in pairs for count in pair]

    found = numbers(re.findall(r"constraint calls +([\d,]+) +([\d,]+)", printed))
    stated = numbers(re.findall(r"^\| \d `.* ([\d,]+) / ([\d,]+) \|$", manual, re.M))
    assert len(stated) == 12 and found == pytest.approx(stated, rel=0.1)
