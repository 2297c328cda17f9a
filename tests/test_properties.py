"""Seeded invariances, and mangled input."""

import random
import re
import string

import numpy as np
import pytest
from support import METHODS, ROOT, World, products, quietly

import mpecblp as blp
from mpecblp.cli import main
from mpecblp.estimators.restrictions import Restrictions


@pytest.fixture(scope="module")
def world():
    return World(markets=20)


@pytest.mark.thorough
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("seed", range(3))
def test_estimates_ignore_row_order_id_spelling_and_units(world, method, seed):
    rng = np.random.default_rng(seed)
    unit, size = [0.001, 100, 1e6][seed], 10.0 ** rng.integers(-4, 5)
    names = dict(enumerate("".join(rng.choice(list(string.ascii_letters), 8)) for _ in range(20)))
    data = world.data.sample(frac=1, random_state=seed)
    data = data.assign(
        t=data.t.map(names),
        j=data.j.map(names),
        p=data.p * unit,
        x=data.x * size,
        z0=data.z0 / size,
    )
    own = blp.Agents(
        world.agent_data.assign(t=world.agent_data.t.map(names)).sample(frac=1, random_state=seed),
        weight="mass",
        nodes="nu*",
    )
    for agents, changed in ((world.agents, own), (None, None)):
        with quietly():
            before = blp.Model(products(world.data), world.demand, agents).fit(method=method)
            after = blp.Model(products(data), world.demand, changed).fit(method=method)
        units = np.array([1, size, unit, size, unit])
        np.testing.assert_allclose(after.params * units, before.params, rtol=1e-6, atol=1e-7)
        np.testing.assert_allclose(after.std_errors * units, before.std_errors, rtol=1e-5)
        np.testing.assert_allclose(
            after.own_elasticities()[world.data.index], before.own_elasticities(), rtol=1e-6
        )


PIECES = [
    *"()[]{}\"'`=,.*:+-/\\#\n\x00^~|<>",
    "1e999",
    "9" * 400,
    "nan",
    "__import__('os')",
    " where ",
    "mean(",
    "é",
    "lambda",
    "true",
    "[[",
    "0",
]


def mangled(text, rng):
    for _ in range(rng.randint(1, 3)):
        at = rng.randrange(len(text) + 1)
        text = (
            text[:at] + rng.choice(["", rng.choice(PIECES)]) + text[at + rng.choice([0, 0, 1, 5]) :]
        )
    return text


@pytest.mark.filterwarnings("ignore::mpecblp.ModelWarning")  # of the ids that mangling makes up
def test_mangled_restrictions(world):
    problem, rng, refused = world.model()._prepared.problem, random.Random(0), 0
    valid = [
        "sigma[x] == 2 * sigma[p]",
        "mean(own_elasticity where f == 1) <= -4",
        'log(markup) >= -3 where h == "a"',
    ]
    for _ in range(1500):
        try:
            Restrictions([mangled(rng.choice(valid), rng)], problem)
        except blp.InputError:
            refused += 1
    assert 1000 < refused < 1500


MODEL = """[products]
data = "data.csv"
market = ["t"]
share = "s"
price = "p"
[demand]
linear = "x + log(p) + C(h):I(w^2)"
instruments = ["z1*", "gh_local(x)", "polynomial(2, w, v)"]
random = ["x"]
[agents]
rule = "halton"
size = 9
[fit]
method = "nfxp"
steps = 1
start = { "sigma[x]" = 1.0 }
bounds = { "sigma[x]" = [0, inf] }
"""


@pytest.mark.thorough
def test_mangled_model_files(world, tmp_path, capsys):
    world.data[world.data.t < 6].to_csv(tmp_path / "data.csv", index=False)
    path, rng, codes = tmp_path / "model.toml", random.Random(0), []
    values = [
        "1",
        "-1",
        "1.5",
        "true",
        '""',
        "[]",
        "[[1]]",
        "{}",
        '{ a = "b" }',
        "1979-05-27",
        "nan",
        '["x", 2]',
    ]
    for k in range(400):
        lines = MODEL.splitlines()
        at = rng.choice([i for i, line in enumerate(lines) if "=" in line])
        key, _, value = lines[at].partition(" = ")
        lines[at] = f"{key} = {rng.choice(values) if k % 4 == 0 else mangled(value, rng)}"
        path.write_text(mangled(MODEL, rng) if k % 4 == 1 else "\n".join(lines))
        codes.append(code := main(["fit", str(path)]))
        out, err = capsys.readouterr()
        # Whether there is a table and an error. A search that fails may show its last point.
        shown = "Objective = " in out, bool(re.search(r"^error: \S", err, re.MULTILINE))
        assert (code, *shown) in [
            (0, True, False),
            (2, False, True),
            (3, "NOT CONVERGED" in out, True),
        ], path.read_text()
    assert codes.count(0) > 5
    assert codes.count(2) > 300


@pytest.mark.parametrize(
    "code",
    [
        "I(open('{}', 'w'))",
        "I(__import__('pathlib').Path('{}').touch())",
        "{{open('{}', 'w')}}",
        "I([open('{}', 'w') for _ in x])",
        "I(x.tofile('{}'))",
        "np.save('{}', x)",
        "I((lambda: open('{}', 'w'))())",
    ],
)
def test_no_code_is_run(world, code, tmp_path):
    code = code.format(tmp_path / "ran")
    for demand in (
        {"linear": code},
        {"linear": "p", "instruments": code},
        {"linear": "p", "instruments": f"sum_others({code})"},
    ):
        with pytest.raises(blp.InputError):
            blp.Model(products(world.data), blp.Demand(**demand))
    with pytest.raises(blp.InputError):
        world.model().fit(restrictions=f"sigma[x] == {code}")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("addition", "message"),
    [
        ("#" * 1_000_001, "may have 1,000,000"),
        ("[mpec.options]\nhsllib = 'x.so'", "cannot set the solver option"),
        ("[mpec.options]\noutput_file = 'x'", "cannot set"),
        ("[mpec]\nsolver = 'ampl'", "another program"),
        ("a = " + "[" * 5000, "nested too deeply"),
        ("[suply]", "Did you mean 'supply'"),
    ],
    ids=range(6),
)
def test_limits_of_a_model_file(addition, message, tmp_path, capsys):
    (path := tmp_path / "model.toml").write_text(
        (ROOT / "models/dube_fox_su.toml").read_text() + addition
    )
    assert main(["fit", str(path)]) == 2
    assert message in capsys.readouterr().err
