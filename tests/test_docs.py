"""Run the examples in the README and the docs, and hold the reference to the code."""

import dataclasses
import inspect
import re
import shlex
import shutil

import examples
import pytest
from support import ROOT, quietly, shared

import mpecblp as blp
from mpecblp.cli import main
from mpecblp.cli.parser import build_parser

TUTORIALS = sorted((ROOT / "docs" / "tutorials").glob("*.md"))
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"(<!-- needs a cluster -->\n)?```(python|sh|toml)\n(.*?)```", re.DOTALL)


@pytest.fixture
def text(page, tmp_path, monkeypatch):
    """The page's text, in a folder with the files that its reader would have."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    shutil.copytree(ROOT / "models", "models")
    for folder in re.findall(r"<!-- data: (\w+) -->", found := page.read_text("utf-8")):
        shutil.copytree(shared(folder), ".", dirs_exist_ok=True)
    return found


@pytest.mark.thorough
@pytest.mark.parametrize("page", TUTORIALS, ids=lambda page: page.name)
def test_a_tutorial_prints_what_it_shows(page, text, tmp_path):
    steps, names = list(examples.STEP.finditer(text)), {}
    assert len(steps) == len(re.findall(r"^```(?!text)\w", text, re.MULTILINE))
    for step in steps:
        found, shown = examples.printed(step["code"], names), step["shown"] or ""
        assert bool(found) == bool(shown), found
        assert "vary" in (step["title"] or "") or examples.agree(shown, found), found
    plots = re.findall(r"!\[.*?\]\((\S+)\)", text)
    assert plots
    assert all((tmp_path / plot).exists() and (page.parent / plot).exists() for plot in plots)


def test_a_changed_figure_does_not_agree():
    assert examples.agree("price -62.730, in 1.2 s, 4e-13", "price -62.731, in 3 s, 7e-12")
    assert not examples.agree("price -62.730", "price -62.9")
    assert not examples.agree("2,256 rows", "2,257 rows")


def test_the_citation_has_this_version():
    assert f"\nversion: {blp.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")


@pytest.mark.thorough
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_and_links(page, text, tmp_path):
    names = {}
    blocks = BLOCK.findall(text)
    # An example under any other name, such as `py` or `bash`, would never be run.
    fences = [name for name in re.findall(r"^ *```(.+)", text, re.MULTILINE) if name != "text"]
    assert [language for _, language, _ in blocks] == fences
    for elsewhere, language, code in blocks:
        if language == "python":
            compiled = compile(code, page.name, "exec")
            with quietly():
                exec("" if elsewhere else compiled, names)
        elif language == "toml":
            (tmp_path / "model.toml").write_text(code, "utf-8")
            assert main(["fit", "model.toml"]) == 0
        for line in re.findall(r"\bmpecblp (.*)", code) if language == "sh" else []:
            words = shlex.split(line, comments=True)
            build_parser().parse_args(words)
            assert main(words + ["--settings"] * (words[0] == "experiment")) == 0
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        linked = page.parent / target if target else page
        assert linked.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_the_reference_names_everything_public():
    text = (ROOT / "docs" / "reference.md").read_text("utf-8")
    names = [*blp.__all__, *inspect.signature(blp.Model.fit).parameters]
    names += [
        name for kind in (blp.Model, blp.Fit) for name in dir(kind) if not name.startswith("_")
    ]
    for kind in (blp.Products, blp.Demand, blp.Agents, blp.Supply, blp.Survey, blp.MPEC, blp.NFXP):
        names += [field.name for field in dataclasses.fields(kind)]
    assert [
        name for name in names if name != "self" and not re.search(rf"[`(]{name}\b", text)
    ] == []
