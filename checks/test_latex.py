import subprocess
import tomllib
from pathlib import Path

import pytest

import compartmental as cm
from compartmental.loading import shipped_models

pytestmark = pytest.mark.filterwarnings("ignore::compartmental.CompartmentalWarning")
PACKAGES = r"\documentclass{article}\usepackage{amsmath,booktabs,graphicx,tikz}"


def typeset(latex, folder):
    """The text of the pages, which must compile and fit."""
    (folder / "paper.tex").write_text(latex, encoding="utf-8")
    done = subprocess.run(
        ["pdflatex", "-halt-on-error", "-no-shell-escape", "paper.tex"],
        cwd=folder,
        input=b"",
        capture_output=True,
        check=False,
    )
    log = done.stdout.decode(errors="replace")
    assert done.returncode == 0, log[-1500:]
    assert "Overfull" not in log, log[log.find("Overfull") :][:500]
    return subprocess.check_output(["pdftotext", "paper.pdf", "-"], cwd=folder, text=True)


@pytest.mark.parametrize("name", sorted(set(shipped_models()) - {"hub_sir"}))
def test_a_shipped_derivation(name, tmp_path):
    assert "A5" in typeset(cm.load(name).r0().to_latex(standalone=True), tmp_path)


def test_the_reference_derivations(shared, tmp_path):
    for case in tomllib.loads((shared / "cases" / "r0.toml").read_text(encoding="utf-8")).values():
        if "r0" in case or "value" in case:
            assert "A5" in typeset(cm.parse(case["model"]).r0().to_latex(standalone=True), tmp_path)


def test_fragments_paste_into_a_plain_article_and_words_stay_text(tmp_path):
    text = cm.load("sir").to_epi().replace("recovery rate", r"50% & $x_1$ \input{secret} #é")
    fit = cm.parse(text).fit(
        Path(__file__).parents[1] / "models" / "boarding_school.csv", ["beta", "gamma"], origin="1978-01-21"
    )
    pages = typeset(
        "\n\n".join([PACKAGES, r"\begin{document}", fit.model.r0().to_latex(), fit.to_latex(), r"\end{document}"]),
        tmp_path,
    )
    assert "input{secret}" in pages
    assert "1.669" in pages
