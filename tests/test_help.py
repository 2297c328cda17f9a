"""`help()` names every argument and shows an example, and the examples run."""

import dataclasses
import doctest
import functools
import importlib
import inspect
import re
import sys
from pathlib import Path
from types import FunctionType, MethodType

import pytest

import mpecblp as blp
from mpecblp.analysis.summary import CounterfactualSummary
from mpecblp.api.comparison import Comparison
from mpecblp.api.conduct_test import ConductTest
from mpecblp.api.counterfactual import Counterfactual
from mpecblp.api.dynamic import DynamicFit
from mpecblp.api.posterior import Posterior
from mpecblp.api.static_likelihood import StaticLikelihoodFit
from mpecblp.estimators.restrictions import Quantities
from mpecblp.inference.bootstrap import Bootstrap
from mpecblp.inference.hypotheses import ChiSquaredTest
from mpecblp.inference.profile import Profile
from mpecblp.inference.robust import RobustTest
from mpecblp.inference.robust_sets import RobustInterval
from mpecblp.reporting.estimates import DerivedEstimates
from mpecblp.reporting.sheet import Sheet

HELD = [getattr(blp, name) for name in blp.__all__]
HELD += [Counterfactual, CounterfactualSummary, DerivedEstimates, Sheet, Comparison, Posterior]
HELD += [
    DynamicFit,
    StaticLikelihoodFit,
    Bootstrap,
    Profile,
    ChiSquaredTest,
    Quantities,
    ConductTest,
    RobustInterval,
    RobustTest,
]
JUMP = "prices jump"  # as they do in one market of Nevo's merger
PACKAGE = Path(blp.__file__).parent
WITH_EXAMPLES = [
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted(PACKAGE.rglob("*.py"))
    if ">>>" in path.read_text(encoding="utf-8") and path != PACKAGE / "__init__.py"
]


def run(example):
    report = []
    failed, _ = doctest.DocTestRunner().run(example, out=report.append, clear_globs=False)
    assert not failed, "".join(report)
    return example.globs


@pytest.fixture(scope="module")
def names():
    """What the package's own example makes, and the others use."""
    example = doctest.DocTestParser().get_doctest(blp.__doc__, {}, "mpecblp", blp.__file__, 0)
    with pytest.warns(blp.ModelWarning, match=JUMP):
        return run(example)


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:.*(are negative|is not positive)")  # as four of Nevo's are
@pytest.mark.filterwarnings(f"ignore:.*{JUMP}")
@pytest.mark.filterwarnings("ignore:The observed prices are not a maximum")  # of other conducts
@pytest.mark.parametrize("module", WITH_EXAMPLES)
def test_the_examples_run(module, names, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    made = {}  # a method's example may use the names that its class's example made
    for example in doctest.DocTestFinder().find(importlib.import_module(module), globs=names):
        example.globs |= made.get(example.name.rpartition(".")[0], {})
        made[example.name] = run(example)


def test_simulate_reads_the_simulated_examples():
    products = blp.Products("example:vincent_products", market="market", share="s", price="p")
    agents = blp.Agents("example:dube_fox_su_agents", nodes="nu0")
    demand = blp.Demand("x1 + p", random="x1")
    truth = {"beta[1]": 2, "beta[x1]": 2, "beta[p]": -2, "sigma[x1]": 1}
    frame = blp.simulate(products, demand, agents=agents, params=truth, xi="xi")
    declared = dataclasses.replace(products, data=frame)
    model = blp.Model(declared, dataclasses.replace(demand, instruments="w*"), agents)
    assert model.evaluate(truth).xi.to_numpy() == pytest.approx(frame["xi"].to_numpy(), abs=1e-8)


def members(held):
    """The thing itself and, for a class, the functions behind its public methods and properties."""
    yield held, inspect.cleandoc(held.__doc__ or "")
    for name in dir(held) if inspect.isclass(held) else []:
        member = function = getattr(held, name, None)
        if isinstance(member, property):
            function = member.fget
        elif isinstance(member, functools.cached_property):
            function = member.func
        if not name.startswith("_") and isinstance(function, FunctionType | MethodType):
            yield function, inspect.getdoc(member) or ""  # an override may inherit its text


DOCS = {member: text for held in HELD for member, text in members(held)}


def arguments(member):
    function = member.__init__ if inspect.isclass(member) else member
    if not isinstance(function, FunctionType | MethodType):
        return []  # the constructor of a built-in exception
    return [p for name, p in inspect.signature(function).parameters.items() if name != "self"]


def section(text, title):
    found = re.search(rf"^{title}\n-+\n(.*?)(?=^\w+\n-+$|\Z)", text, re.DOTALL | re.MULTILINE)
    return found.group(1) if found else ""


def spelled_out(annotation, module):
    """The text of an annotation, and of the aliases in it."""
    known = vars(sys.modules[module])
    aliases = [known[word] for word in re.findall(r"\w+", str(annotation)) if word in known]
    return " ".join(map(str, [annotation, *aliases]))


@pytest.mark.parametrize("member", DOCS, ids=lambda member: member.__qualname__)
def test_help_teaches(member):
    text, given = DOCS[member], arguments(member)
    assert text
    if dataclasses.is_dataclass(member):  # which otherwise has its signature as a docstring
        assert not text.startswith(f"{member.__name__}(")
    entries = re.findall(r"^(\S.*)\n +\S", section(text, "Parameters"), re.MULTILINE)
    documented = [name.lstrip("*") for entry in entries for name in entry.split(", ")]
    assert sorted(documented) == sorted(argument.name for argument in given)
    assert ">>>" in section(text, "Examples") or not given
    for argument in given:
        assert argument.annotation is not argument.empty
        assert not re.search(r"\bAny\b", spelled_out(argument.annotation, member.__module__))
