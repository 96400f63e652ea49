"""Runs every example in the README and the manual.

A page's blocks run in order in one folder and one namespace. An `epi` block that starts with a file's name in a
comment is saved under it. A `text` block straight after an example holds lines that the example must print.
"""

import re
import shlex
import shutil
import warnings

import pytest
from support import ROOT

import compartmental as cm
from compartmental.cli import main

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(epi|csv|python|sh)\n(.*?)^```\n(?:\n```text\n(.*?)^```\n)?", re.DOTALL | re.MULTILINE)


def run_block(language, code, namespace, folder):
    named = re.match(r"# (\S+\.(?:epi|csv))\n", code)
    if named:
        (folder / named[1]).write_text(code[named.end() :], encoding="utf-8")
    if language == "epi" and not named:
        cm.parse(code).hypotheses()
    elif language == "python":
        exec(code, namespace)
    elif language == "sh":  # the lines that install are run by .ci/run, and those of the benchmarks by hand
        for arguments in re.findall(r"(?:^|bin/)compartmental (.*)", code, re.MULTILINE):
            status = re.search(r"# exits with (\d)", arguments)
            assert main(shlex.split(arguments, comments=True)) == int(status[1] if status else 0)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text("utf-8"))], ids=lambda page: page.name
)
def test_the_examples_run_and_print_what_is_shown(page, tmp_path, monkeypatch, capsys, x64):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "models", "models")
    namespace = {}
    for language, code, shown in BLOCK.findall(page.read_text("utf-8")):
        with warnings.catch_warnings(action="ignore", category=cm.CompartmentalWarning):
            run_block(language, code, namespace, tmp_path)
        printed = " ".join("".join(capsys.readouterr()).split())
        for line in shown.split("\n"):
            assert " ".join(line.removesuffix("...").split()) in printed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
