"""Hamiltonian Monte Carlo, by `mici`, in coordinates that make the posterior nearly round.

They come first from the curvature at the mode. The warm-up then fits them to its draws and their
gradients, which say much even while the draws are few. It runs the No-U-Turn sampler, and so also
learns how long a path can be. The kept draws take paths of random lengths below that and use their
ends, which wastes fewer steps than building a tree does.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from mpecblp.arrays import Array
from mpecblp.errors import ConvergenceError
from mpecblp.estimators.likelihood.density import Density, Evaluated
from mpecblp.estimators.likelihood.errors_model import LinearPart
from mpecblp.estimators.likelihood.priors import UNSTARTED, Nonlinear, Run
from mpecblp.estimators.likelihood.roots import Rooted

ACCEPTANCE = 0.85  # what the warm-up aims for
_DEEPEST = 8  # a path has at most 2⁸ steps
_LENGTHS = 0.3, 0.85  # of the mean path of the No-U-Turn sampler
_EXPLODED = 1000.0  # a rise in minus the log density at which a path has diverged
_REFITS = 0.15, 0.4, 0.75  # the parts of the warm-up after which the coordinates change
_FLATTEST = 0.1  # the least curvature at the mode, in units of utility or of the prior


def _power(matrix: Array, exponent: float, least: float = 1e-12) -> Array:
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    return np.asarray((vectors * np.maximum(np.abs(values), least) ** exponent) @ vectors.T)


def _mode(density: Density, q: Array) -> Array:
    """A point near it, which is all that is needed."""
    from scipy.optimize import minimize

    def both(u: Array) -> tuple[float, Array]:
        at = density.at(q + density.units * u)
        return (1e100, 0 * u) if at is None else (at.value, at.gradient * density.units)

    found = minimize(
        both, 0 * q, jac=True, method="L-BFGS-B", options={"maxcor": 30, "maxfun": 300}
    )
    return np.asarray(q + density.units * found.x)


def _first_root(density: Rooted) -> Array:
    """Of the inverse curvature at the mode."""
    steps = np.vstack([0 * density.units, 1e-4 * np.diag(density.units)])
    points = [density.at(density.centre + step) for step in steps]
    slopes = np.array([0 * steps[0] if at is None else at.gradient for at in points])
    curvature = (slopes[1:] - slopes[0]) * density.units / 1e-4
    return density.units[:, None] * _power(curvature, -0.5, _FLATTEST)


class _Chain:
    """In the coordinates u, where q = `root`·u."""

    def __init__(self, density: Rooted, q: Array, root: Array, step: float) -> None:
        import mici

        self._density, self._root, self._seen = density, root, dict[bytes, Evaluated | None]()
        system = mici.systems.EuclideanMetricSystem(
            lambda u: self._slope(u)[1], grad_neg_log_dens=self._slope
        )
        integrator = mici.integrators.LeapfrogIntegrator(system, step)
        self._kick = mici.transitions.IndependentMomentumTransition(system)
        self.transition = mici.transitions.MultinomialDynamicIntegrationTransition(
            system, integrator, max_tree_depth=_DEEPEST
        )
        self.state = mici.states.ChainState(pos=np.linalg.solve(root, q), mom=0 * q, dir=1)

    def _at(self, u: Array) -> Evaluated | None:
        if (key := u.tobytes()) not in self._seen:
            self._seen[key] = self._density.at(self._root @ u)
        return self._seen[key]

    def _slope(self, u: Array) -> tuple[Array, float]:
        from mici.errors import HamiltonianDivergenceError

        at, here = self._at(u), self._at(self.state.pos)
        if at is None or here is None or at.value > here.value + _EXPLODED:
            raise HamiltonianDivergenceError
        return at.gradient @ self._root, at.value

    def settle(self, steps: float) -> None:
        """From now on, take paths as long as suits trees of so many steps."""
        from mici.transitions import MetropolisRandomIntegrationTransition

        least, most = (max(round(part * steps), 1) for part in _LENGTHS)
        parts = self.transition.system, self.transition.integrator
        self.transition = MetropolisRandomIntegrationTransition(*parts, (least, max(most, 2) + 1))

    @property
    def q(self) -> Array:
        return np.asarray(self._root @ self.state.pos)

    def kick(self, rng: np.random.Generator) -> None:
        self.state = self._kick.sample(self.state, rng)[0]

    def move(self, rng: np.random.Generator) -> tuple[Evaluated, dict[str, Any]]:
        self.kick(rng)
        with np.errstate(all="ignore"):
            self.state, statistics = self.transition.sample(self.state, rng)
        at = self._at(self.state.pos)
        assert at is not None
        self._seen = {self.state.pos.tobytes(): at}
        return at, statistics


def _refitted(root: Array, positions: Array, gradients: Array) -> Array:
    """The covariance is the geometric mean of the draws' and of the inverse of the gradients'."""
    weight, prior = 1 / (len(positions) + 10), np.eye(len(root))
    spread, slopes = (
        prior * 10 * weight + (1 - 10 * weight) * np.atleast_2d(np.cov(x))
        for x in (np.linalg.solve(root, positions.T), (gradients @ root).T)
    )
    half, inverse = _power(slopes, 0.5), _power(slopes, -0.5)
    return root @ _power(inverse @ _power(half @ spread @ half, 0.5) @ inverse, 0.5)


def hamiltonian(
    theta: Nonlinear, linear: LinearPart, warmup: int, draws: int, rng: np.random.Generator
) -> Run:
    """Each chain finds its own mode, so that R-hat can tell if there are several."""
    import mici

    density, progress = Density(theta, linear), theta.system.runtime.progress
    usable = (q for q in map(density.position, theta.starts(rng)) if density.at(q) is not None)
    if (first := next(usable, None)) is None:
        raise ConvergenceError(UNSTARTED)
    progress.show("finding the mode")
    rooted = Rooted(density, theta.columns, _mode(density, first))
    q, root = rooted.centre, _first_root(rooted)
    beside = q + root @ rng.standard_normal(len(q))
    chain = _Chain(rooted, q if rooted.at(beside) is None else beside, root, len(q) ** -0.25)
    positions, gradients, steps = list[Array](), list[Array](), [7]
    for end in sorted({*(int(warmup * part) for part in _REFITS if warmup >= 100), warmup} - {0}):
        tuner = mici.adapters.DualAveragingStepSizeAdapter(
            ACCEPTANCE,
            log_step_size_reg_target=np.log(chain.transition.integrator.step_size),
            log_step_size_reg_coefficient=0.2,
        )
        chain.kick(rng)
        tuning, steps = tuner.initialize(chain.state, chain.transition), []
        while len(positions) < end:
            at, statistics = chain.move(rng)
            tuner.update(tuning, chain.state, statistics, chain.transition)
            positions.append(chain.q)
            gradients.append(at.gradient)
            steps.append(statistics["n_step"])
            progress.count(len(positions), warmup, "warm-up draws")
        tuner.finalize(tuning, chain.state, chain.transition, rng)
        if end < warmup:
            root = _refitted(root, np.array(positions[end // 8 :]), np.array(gradients[end // 8 :]))
            chain = _Chain(rooted, chain.q, root, chain.transition.integrator.step_size)
    chain.settle(float(np.mean(steps)))
    kept, chances, divergences = [], 0.0, 0
    for i in range(draws):
        at, statistics = chain.move(rng)
        kept.append(density.completed(at, rng))
        chances += statistics["accept_stat"]
        divergences += statistics.get("diverging", False) or not statistics["accept_stat"]
        progress.count(i + 1, draws, "draws")
    return Run(np.array(kept), float(chances / draws), int(divergences))
