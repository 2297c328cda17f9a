"""Native code against NumPy, which is its oracle."""

import ctypes
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from graphs.test_derivatives import LOGNORMAL, NESTED_SUPPLY, random_values
from numpy.testing import assert_allclose
from support import METHODS, TRUTH, World

import mpecblp as blp
from mpecblp.graphs.graph import Graph
from mpecblp.kernels import library
from mpecblp.kernels.choice import runtime
from mpecblp.markets.agent_form import AgentForm
from mpecblp.markets.product_form import ProductForm


class View(ctypes.Structure):
    _fields_ = (("at", ctypes.c_void_p), ("down", ctypes.c_longlong), ("across", ctypes.c_longlong))


def multiplier(address):
    signature = ctypes.CFUNCTYPE(
        None,
        *[ctypes.c_longlong] * 3,
        View,
        View,
        ctypes.c_void_p,
        ctypes.c_longlong,
        *[ctypes.c_int] * 2,
    )

    def product(a, b, symmetric=False, add=False):
        guarded = np.full((len(a) + 2, b.shape[1] + len(a) % 2), 7.0)
        inside = guarded[1:-1, : b.shape[1]]
        views = (View(x.ctypes.data, *(step // 8 for step in x.strides)) for x in (a, b))
        place = inside.ctypes.data, guarded.shape[1]
        signature(address)(len(a), b.shape[1], len(b), *views, *place, symmetric, add)
        found, inside[...] = inside - 7 * add, 7
        assert (guarded == 7).all()
        return found

    return product


def check_products(product, trials):
    rng, lengths = np.random.default_rng(0), [1, 2, 3, 5, 8, 9, 20, 31, 33, 64, 70, 130, 270]
    for _ in range(trials):
        m, n, k = rng.choice(lengths, 3)
        a, b = (
            np.array(rng.normal(size=s), order=rng.choice(["C", "F"])) for s in ((m, k), (k, n))
        )
        a = np.eye(k)[rng.integers(k, size=m)] * a if rng.random() < 0.3 else a
        add = rng.random() < 0.3
        assert_allclose(product(a, b, add=add), a @ b, atol=1e-12)
        assert_allclose(product(a, a.T, True, add), a @ a.T, atol=1e-11)


def test_products_of_any_shape_and_order():
    check_products(multiplier(runtime("native").product), 400)


@pytest.mark.thorough
@pytest.mark.parametrize("tuning", ["", pytest.param("-mavx2 -mfma", marks=pytest.mark.slow)])
def test_products_on_narrower_processors(tuning, monkeypatch):
    monkeypatch.setattr(library, "_TUNINGS", (tuning, ""))
    handle = library.loaded(library.compiled(library.own_text("runtime.c"), lambda: False))
    check_products(multiplier(ctypes.cast(handle.product, ctypes.c_void_p).value), 150)


@pytest.mark.parametrize("n", [2, 7, 32, 33, 100])
def test_inverses_pivot_and_tell_of_a_singular_block(n):
    blocks = np.random.default_rng(n).normal(size=(3, n, n)) * (1 - np.eye(n))
    assert_allclose(runtime("native").inverses(blocks) @ blocks, [np.eye(n)] * 3, atol=1e-10)
    blocks[1, :, 1] = 0.0
    assert np.isnan(runtime("native").inverses(blocks)).all()


def test_exp_and_log_to_the_last_digits_and_at_their_limits():
    graph, rng = Graph({}, "native"), np.random.default_rng(0)
    x = graph.input("x", "JI")
    special = [
        0.0,
        -0.0,
        1.0,
        -1.0,
        np.inf,
        -np.inf,
        np.nan,
        5e-324,
        1e-310,
        1e308,
        -1e300,
        709.7,
        710.0,
    ]
    numbers = np.r_[
        special,
        rng.uniform(-750, 712, 5000),
        rng.normal(1, 0.3, 5000),
        np.exp(rng.uniform(-700, 700, 5000)),
    ]
    found = graph.run({"x": numbers[None, None]}, x.exp(), x.log(), x.at_least(0.5))
    with np.errstate(all="ignore"):
        expected = np.exp(numbers), np.log(numbers), np.maximum(numbers, 0.5)
    for ours, theirs in zip(found, expected, strict=True):
        assert_allclose(ours.ravel(), theirs, rtol=5e-16, atol=1e-323)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("kind", "economy", "sizes"),
    [
        (AgentForm, LOGNORMAL, [(6, 9)]),
        (ProductForm, NESTED_SUPPLY, [(6, 9), (70, 95), (70, 96), (41, 333)]),  # in 1 to 5 tiles
    ],
)
def test_nodes_agree_and_leave_their_inputs_alone(kind, economy, sizes):
    for size in sizes:
        check_nodes(kind, economy, size)


def check_nodes(kind, economy, size):
    found = {}
    for kernels in ("numpy", "native"):
        form = kind(economy, kernels=kernels)
        values, last = random_values(form, *size), len(form.unknowns) - 1
        before = {name: value.copy() for name, value in values.items()}
        nodes = form.own_jacobian(0), form.change(last), form.hessian(0, 0), form.reduced_hessian()
        with ThreadPoolExecutor(2) as pool:
            runs = [pool.submit(form.run, dict(values), *nodes) for _ in range(4)]
        found[kernels] = runs[-1].result()
        assert all(np.array_equal(values[name], value) for name, value in before.items())
    for ours, theirs in zip(found["native"], found["numpy"], strict=True):
        assert_allclose(ours, theirs, rtol=1e-10, atol=1e-11 * max(1, np.abs(theirs).max()))


def test_an_input_of_the_wrong_shape_is_refused_and_not_read():
    graph = Graph({}, "native")
    total = graph.input("x", "JI") + graph.input("y", "JI")
    assert graph.run({"x": np.ones((2, 3, 4)), "y": np.ones((2, 3, 4))}, total)[0].sum() == 48
    with pytest.raises(ValueError, match="broadcast"):
        graph.run({"x": np.ones((2, 3, 4)), "y": np.ones((2, 3, 2))}, total)


@pytest.mark.thorough
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("more", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_fit_is_the_same_by_either_code_and_on_any_threads(method, more):
    supply = blp.Supply("w", instruments=["x", "z7"])
    extra = {"rho": 0.4, "gamma[1]": 0.5, "gamma[w]": 0.5}
    model = (World(TRUTH | extra, supply, nest="h") if more else World()).model()
    kind = getattr(blp, method.upper())
    by_numpy, native, threaded = (
        model.fit(method=kind(kernels=kernels), starts=1, threads=threads)
        for kernels, threads in (("numpy", 1), ("native", 1), ("native", 2))
    )
    assert_allclose(native.params, by_numpy.params, rtol=1e-8)
    assert_allclose(native.std_errors, by_numpy.std_errors, rtol=1e-8)
    assert native.params.equals(threaded.params)
