"""Verification, the scouts and the finish, on polynomials whose minima are known."""

import numpy as np
import pytest
from numpy.polynomial import Polynomial

import mpecblp as blp
from mpecblp.estimators.likelihood.criterion import Likelihood
from mpecblp.runtime import Progress
from mpecblp.search.criterion import Criterion, Point
from mpecblp.search.nfxp import search_nfxp
from mpecblp.search.scouting import Outing, scout
from mpecblp.search.search import Search
from mpecblp.search.space import Space
from mpecblp.search.verification import verify

X = Polynomial([0, 1])
BOWL = (X - 1) ** 2
WELLS = 5 + ((X + 1) * (X - 0.2) * (X - 1)).integ()  # minima at ±1, of which the left is lower


class Spot(Point):
    gradient = hessian = None

    def __init__(self, criterion, x):
        self.criterion, self.params, self.error = criterion, x, 0.0
        self.value = float(criterion.f(x[0]))
        self.gradient, self.hessian = criterion.f.deriv()(x), np.diag(criterion.f.deriv(2)(x))


class Curve(Criterion):
    program = lifted = restored = None

    def __init__(self, f, lower=-np.inf, upper=np.inf, credible=lambda x: True):
        space = Space(*np.array([[lower], [upper], [np.inf], [1.0]]), np.eye(1))
        super().__init__(space, space.free, [], Progress(False))
        self.f, self.credible, self.count = f, credible, 0

    def at(self, params, near=None, inner=None):
        self.count += 1
        return Spot(self, np.array(params, dtype=float, ndmin=1))

    def spent(self):
        return self.count, self.count

    def is_credible(self, point):
        return self.credible(point.params[0])


def fault(point, residual=0.0):
    (found,) = verify(point, residual).faults
    return found


def test_unsolved_shares_are_a_fault():
    point = Curve(BOWL).at(1)
    assert verify(point, 1e-10).converged
    assert "share equations are off" in fault(point, 1e-5)
    assert "share equations are off" in fault(point, np.nan)
    point.error = 1e-5
    assert "share equations are off" in fault(point)


def test_a_slope_is_a_fault():
    assert "gradient is not zero" in fault(Curve(BOWL).at(1.001))
    assert verify(Curve(1e8 * BOWL).at(1 + 1e-10), 0.0).converged  # steep, with nothing to gain


def test_a_maximum_is_a_fault():
    assert "no minimum" in fault(Curve(WELLS).at(0.2))


@pytest.mark.parametrize("name", ["value", "gradient", "hessian"])
def test_an_undefined_value_is_a_fault(name):
    point = Curve(BOWL).at(1)
    setattr(point, name, getattr(point, name) * np.nan)
    assert "undefined" in fault(point)


@pytest.mark.parametrize(("side", "holding", "idle"), [("lower", 2, 0), ("upper", 0, 2)])
def test_a_bound_excuses_only_a_slope_that_presses_on_it(side, holding, idle):
    assert verify(Curve(BOWL, **{side: holding}).at(holding), 0.0).converged
    assert "gradient is not zero" in fault(Curve(BOWL, **{side: idle}).at(idle))


def test_nfxp_leaves_a_stationary_point_that_is_no_minimum():
    optimum = search_nfxp(Curve(WELLS).at(0.2), blp.NFXP())
    assert optimum.verdict.converged
    assert abs(optimum.point.params) == pytest.approx(1, abs=1e-5)


def test_a_likelihood_is_polished_by_a_last_newton_step():
    """The start already meets the tolerance, so only that step can improve on it."""
    curve = Curve(1e6 + WELLS)
    curve.caution = Likelihood.caution
    optimum = search_nfxp(curve.at(1.0001), blp.NFXP(outer_tol=1e-2))
    assert optimum.point.params == pytest.approx(1, abs=1e-6)


def scouted(first, other, **settings):
    outing = Outing((), 100, known=[np.array([other])])
    minima = scout(Curve(WELLS, **settings).at(first), outing).minima
    return [round(minimum.params[0], 3) for minimum in minima]


@pytest.mark.parametrize("other", [-2.0, 0.1], ids=["starting there", "descending there"])
def test_later_scouts_refuse_a_region_of_artefacts(other):
    assert scouted(2.0, other) == [-1, 1]
    assert scouted(2.0, other, credible=lambda x: x > -0.5) == [1]


def test_the_first_scout_may_go_there():
    assert scouted(0.1, 2.0, credible=lambda x: x > -0.5) == [-1, 1]


def test_a_method_that_strays_is_finished_from_the_minimum():
    class Straying(Search):
        def local(self, start):
            near = abs(start.params[0] + 1) < 1e-4
            return super().local(start if near else start.criterion.at(2.0))

    optimum, survey = Straying(blp.NFXP()).best(Curve(WELLS).at(-3.0), Outing((), 1))
    assert optimum.verdict.converged
    assert optimum.point.params == pytest.approx(-1, abs=1e-5)
    assert survey.minima[0].value == pytest.approx(WELLS(-1))
