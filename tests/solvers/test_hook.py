"""The process-wide hook for IPOPT's linear solver harms nothing else."""

import signal
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import casadi as ca
import numpy as np
import pytest
from support import World

import mpecblp as blp
from mpecblp.solvers import block_solver, ipopt_library
from mpecblp.solvers.block_solver import _Bordered, hook_works

pytestmark = pytest.mark.skipif(ipopt_library.library() is None, reason="this IPOPT has no hook")
CALLBACKS = ["jacobian", "hessian", "goes_on", "analyse", "factor", "solve"]


@pytest.fixture(scope="module")
def model():
    return World(markets=6).model()


@pytest.fixture(scope="module")
def best(model):
    return fit(model)


def fit(model, **options):
    return model.fit(
        steps=1, start={"sigma[x]": 2, "sigma[p]": 0.6}, method=blp.MPEC(options=options)
    )


def own_ma27():
    """What becomes of the user's own program under MA27."""
    x = ca.SX.sym("x")
    options = {"ipopt": {"linear_solver": "ma27", "print_level": 0, "sb": "yes"}, "print_time": 0}
    solver = ca.nlpsol("theirs", "ipopt", {"x": x, "f": (x - 1) ** 2}, options)
    solver()
    return solver.stats()["return_status"]


def before(monkeypatch, name, action):
    method = getattr(_Bordered, name)
    monkeypatch.setattr(_Bordered, name, lambda *arguments: (action(), method(*arguments))[1])


@pytest.fixture
def probed_anew():
    caches = hook_works, ipopt_library.library
    for cache in caches:
        cache.cache_clear()
    yield
    for cache in caches:
        cache.cache_clear()


@pytest.mark.parametrize("fault", ["no file", "no symbol", "wrong steps"])
@pytest.mark.usefixtures("probed_anew")
def test_a_hook_that_is_absent_or_fails_its_test_is_not_used(
    model, best, fault, monkeypatch, capfd
):
    if fault == "no file":
        monkeypatch.setattr(ipopt_library, "_FILES", ["absent.so"])
    elif fault == "no symbol":
        monkeypatch.setitem(ipopt_library._SIGNATURES, "absent", (None, []))
    else:
        monkeypatch.setattr(_Bordered, "solve", lambda *_: None)
    found = fit(model)
    assert found.diagnostics["linear_solver"] == "mumps"
    np.testing.assert_allclose(found.params, best.params, atol=1e-7)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("name", CALLBACKS)
def test_an_exception_crosses_ipopt_and_takes_the_hook_away(model, best, name, monkeypatch, capfd):
    with monkeypatch.context() as patch:
        before(patch, name, lambda: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            fit(model)
    assert capfd.readouterr() == ("", "")
    assert own_ma27() in ("Invalid_Option", "Solve_Succeeded")  # without HSL, and with it
    assert fit(model).params.equals(best.params)


@pytest.mark.parametrize("name", CALLBACKS)
def test_ctrl_c(model, best, name, monkeypatch):
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with monkeypatch.context() as patch:
            before(patch, name, lambda: signal.raise_signal(signal.SIGINT))
            with pytest.raises(KeyboardInterrupt):
                fit(model)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, handler)
    assert fit(model).params.equals(best.params)


def test_two_threads_fit_at_once(model, best, monkeypatch):
    other = World(markets=9, seed=1).model()
    expected, meeting, met = fit(other), threading.Barrier(2, timeout=60), set()

    def meet():  # so that both are inside IPOPT together
        if threading.get_ident() not in met:
            met.add(threading.get_ident())
            meeting.wait()

    before(monkeypatch, "solve", meet)
    with ThreadPoolExecutor(2) as pool:
        found = list(pool.map(fit, [model, other]))
    assert found[0].params.equals(best.params)
    assert found[1].params.equals(expected.params)


@pytest.mark.usefixtures("best")
def test_a_users_ma27_waits_until_the_hook_is_gone(model, monkeypatch):
    """Whether HSL is there or not, it ends as it does alone."""

    def with_ma27():
        try:
            return fit(model, linear_solver="ma27").diagnostics["linear_solver"]
        except blp.InputError as error:
            return str(error)

    alone, futures = with_ma27(), []
    assert alone == "ma27" or "could not load the linear solver" in alone

    def start_it():
        if not futures:
            futures.append(pool.submit(with_ma27))
            with pytest.raises(TimeoutError):
                futures[0].result(0.5)

    before(monkeypatch, "factor", start_it)
    with ThreadPoolExecutor(1) as pool:
        fit(model)
    assert futures[0].result() == alone


@pytest.mark.parametrize("options", [{"tol": -1.0}, {"mu_strategy": "absent"}])
def test_a_bad_option_is_refused(model, options):
    assert all(map(block_solver._HARMLESS.fullmatch, options))
    with pytest.raises(blp.InputError, match="refused"):
        fit(model, **options)


@pytest.mark.skipif(sys.platform != "linux", reason="relies on Linux's loader")
@pytest.mark.usefixtures("probed_anew")
def test_an_ipopt_outside_casadis_folder_is_found(model, best, monkeypatch):
    """conda installs it so."""
    monkeypatch.setattr(ipopt_library, "bundled_file", lambda: None)
    assert fit(model).diagnostics["linear_solver"] == block_solver.BLOCKS
