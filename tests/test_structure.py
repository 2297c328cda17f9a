"""Rules about the code that no linter holds."""

import ast
import re
import zipfile

import pytest
from support import ROOT, TRUTH, World

import mpecblp as blp
from mpecblp.reporting.archive import read_archive

FOREIGN = {"warnings.showwarning", "program.mpecblp_origin"}  # hooks on other libraries' objects
OWN = re.compile(r"self|m|m\.theta\[label\]")  # m is the Pyomo model that is being built


@pytest.mark.thorough
def test_no_attribute_is_set_from_outside():
    found = set()
    for path in (ROOT / "mpecblp").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
                found |= (
                    {ast.unparse(node)} if not OWN.fullmatch(ast.unparse(node.value)) else set()
                )
    assert found == FOREIGN


def test_a_saved_fit_has_the_documented_keys(tmp_path):
    supply = blp.Supply("w", instruments=["x", "z7"])
    truth = TRUTH | {"gamma[1]": 0.5, "gamma[w]": 0.5}
    World(truth, supply, markets=6).model().evaluate(truth).save(tmp_path / "fit")
    content = read_archive(tmp_path / "fit")[1]
    text = (
        (ROOT / "docs/formats.md").read_text("utf-8").split("| Part | Keys |")[1].split("\n\n")[0]
    )
    rows = [re.findall(r"`(\w+)`", line) for line in text.splitlines()[2:]]
    assert len(rows) == 9
    for part, *keys in rows:
        assert set(content if part == "content" else content[part]) == set(keys), part
    assert all(
        re.fullmatch(r"manifest.json|\d+.npy", n)
        for n in zipfile.ZipFile(tmp_path / "fit").namelist()
    )
