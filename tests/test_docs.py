"""The code in the README and the manual runs, and their links lead somewhere."""

import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import morbdo
from morbdo.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def steps(page):
    """The Python blocks and `morbdo` commands of a page, in order."""
    for language, code in re.findall(r"^```(\w+)\n(.*?)^```", page.read_text("utf-8"), re.M | re.S):
        if language == "python":
            yield language, code
        elif language == "sh":
            yield from ((language, line) for line in code.splitlines() if line.startswith("morbdo "))


@pytest.mark.parametrize("page", [page for page in PAGES if any(steps(page))], ids=lambda page: page.name)
@pytest.mark.may_warn("was cut short to keep within max_calls")
def test_the_code_runs(page, tmp_path, monkeypatch):
    if '"ccx"' in page.read_text("utf-8") and not shutil.which("ccx"):
        pytest.skip("CalculiX (ccx) is not installed")
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for language, code in steps(page):
        if language == "python":
            exec(compile(code, page.name, "exec"), namespace)
        else:
            assert main(shlex.split(code, comments=True)[1:]) == 0, code


@each_page
def test_links_lead_somewhere(page):
    for target, heading in re.findall(r"\]\(([^):#]*)(?:#([^)]+))?\)", page.read_text("utf-8")):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if heading:
            titles = re.findall(r"^#+ (.*)", linked.read_text("utf-8"), re.M)
            assert heading in [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles]


def test_every_export_is_in_the_reference():
    reference = (ROOT / "docs" / "api.md").read_text("utf-8")
    assert [name for name in morbdo.__all__ if not re.search(rf"\b{name}\b", reference)] == []
    assert all(getattr(morbdo, name).__doc__ for name in morbdo.__all__)


def test_the_worked_examples_script_prints_the_table_in_the_manual():
    script = ROOT / "scripts" / "reproduce_examples.py"
    printed = subprocess.run([sys.executable, script], capture_output=True, text=True, check=True).stdout
    manual = (ROOT / "docs" / "examples.md").read_text("utf-8")
    for objective in ("6.72566", "27.74657", "3,038.61", "15.1842", "1,087,777"):
        assert objective in printed
        assert objective in manual

    def numbers(pairs):
        return [int(count.replace(",", "")) for pair in pairs for count in pair]

    found = numbers(re.findall(r"constraint calls +([\d,]+) +([\d,]+)", printed))
    stated = numbers(re.findall(r"([\d,]+) / ([\d,]+) \|$", manual, re.M))
    assert len(stated) == 12 and found == pytest.approx(stated, rel=0.1)
