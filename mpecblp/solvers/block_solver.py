"""IPOPT with block elimination as its linear solver, and MUMPS where that cannot serve.

Let the states y have equations c with a regular Jacobian A, and call the rest the border. Every
step is (u, 0) + Z·d, where Au = −c and Z moves the states along their linearised equations. So
the states and their multipliers drop out of the Newton system, with inertia (n, n, 0), and a small
dense system in d and the border's multipliers remains.

IPOPT is handed only that system's gradient, Jacobian and Hessian. This is exact if the equations'
multipliers are always those that make the Lagrangian stationary in y, and so they are; IPOPT's own
copies of them stay zero. It still holds every variable, and judges each step by the true c. Its
primal regularisation is applied in full. That of the constraints is left off the equations, whose
Jacobian is regular.
"""

from __future__ import annotations

import functools
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mpecblp.arrays import Array, Indices
from mpecblp.errors import InputError
from mpecblp.solvers import ipopt_library
from mpecblp.solvers.casadi_solver import CasadiSolver
from mpecblp.solvers.ipopt_options import IPOPT_OPTIONS, REFUSED, checked_options
from mpecblp.solvers.linalg import Indefinite
from mpecblp.solvers.probe import Probe
from mpecblp.solvers.program import Curvature, packed
from mpecblp.solvers.solver import Guide, Outcome, Session

BLOCKS = "blocks"  # its name in the diagnostics
MOST_INEQUALITIES = 200  # each adds two rows to the dense system
# Any other option may choose a linear solver, or make IPOPT read the entries that it is not given.
_HARMLESS = re.compile(
    r"(|dual_inf_|constr_viol_|compl_inf_)tol|acceptable_\w+|max_(iter|soc|wall_time|cpu_time)"
    r"|mu_(strategy|init|min|max|oracle)|print_(level|info_string|timing_statistics)|sb"
)
_STATUS = {
    0: "Solve_Succeeded",
    1: "Solved_To_Acceptable_Level",
    2: "Infeasible_Problem_Detected",
    3: "Search_Direction_Becomes_Too_Small",
    4: "Diverging_Iterates",
    5: "User_Requested_Stop",
    -1: "Maximum_Iterations_Exceeded",
    -2: "Restoration_Failed",
    -3: "Error_In_Step_Computation",
    -4: "Maximum_CpuTime_Exceeded",
    -5: "Maximum_WallTime_Exceeded",
    -12: "Invalid_Option",
    -13: "Invalid_Number_Detected",
}


class _Bordered:
    """One solve's `ipopt_library.Callbacks`.

    IPOPT orders its system: the variables that are not fixed, a slack for each inequality, the
    equalities, and the inequalities.
    """

    def __init__(self, session: Session) -> None:
        self._session, self._n = session, (n := session.program.eliminated)
        self.objective = functools.partial(session.objective, name="restored_objective")
        self.gradient = functools.partial(session.gradient, name="reduced_gradient")
        self.constraints = session.constraints
        self.limits: Sequence[Array] = session.lower, session.upper, session.floor, session.ceiling
        self._states, self._variables = np.split(session.variables, [n])
        self._rows = session.rows[n:]
        equal = (session.floor == session.ceiling)[n:]
        self._free = np.flatnonzero((session.lower < session.upper)[n:])
        self._order = np.argsort(~equal, kind="stable")
        primal = n + len(self._free) + int((~equal).sum())
        self._equations = slice(primal, primal + n)
        self._border = np.r_[n:primal, primal + n : primal + n + len(equal)]
        rows, columns = np.indices((len(equal), len(self._variables))).reshape(2, -1)
        self.jacobian_entries = n + rows, n + columns
        rows, columns = np.tril_indices(len(self._variables))
        self.hessian_entries = n + rows, n + columns
        self._curvature: Curvature | None = None
        self.iterations, self.stuck = 0, False

    def jacobian(self, x: Array) -> Array:
        self._accepted, session = x.copy(), self._session  # IPOPT asks at no other points

        def entries() -> Array:
            found = session.at(x).elimination.jacobian
            return (found * self._variables / self._rows[:, None]).ravel()

        return np.asarray(session.guarded("jacobian", len(self.jacobian_entries[0]), entries))

    def hessian(self, x: Array, weight: float, multipliers: Array) -> Array:
        session, self._curvature = self._session, None

        def entries() -> Array:
            chosen, steer = session.guided(x, multipliers)
            border = chosen[self._n :]
            self._curvature = session.at(x).elimination.curvature(weight, border, steer)
            return packed(self._curvature.hessian * np.outer(self._variables, self._variables))

        return np.asarray(session.guarded("hessian", len(self.hessian_entries[0]), entries))

    def goes_on(self, iteration: int, value: float, restoration: bool) -> bool:
        """The restoration phase needs A itself. Whoever guides the solve restarts it instead."""
        self.iterations, self.stuck = iteration, self.stuck or restoration
        return not self.stuck and self._session.goes_on(self._accepted, value)

    def analyse(self, size: int, rows: Indices, columns: Indices) -> None:
        if size != len(self._border) + 2 * self._n:
            raise RuntimeError("IPOPT's linear system is not the one that was expected.")
        place = np.full(size, -1)
        place[self._border] = np.arange(len(self._border))
        i, j = place[np.maximum(rows, columns)], place[np.minimum(rows, columns)]
        self._sources = np.flatnonzero(i >= 0)  # the others are the diagonal of y and c
        self._shift_at = np.flatnonzero((rows == 0) & (columns == 0))[0]
        self._targets = (i * len(self._border) + j)[self._sources]

    def factor(self, entries: Array) -> int | None:
        assert self._curvature is not None
        size, (moving, tangent) = len(self._border), self._curvature.tangent
        lower = np.bincount(self._targets, entries[self._sources], size * size).astype(float)
        lower, used = lower.reshape(size, size), np.isin(moving, self._free)
        self._moving, self._shift = (
            np.searchsorted(self._free, moving[used]),
            entries[self._shift_at],
        )
        with np.errstate(all="ignore"):
            self._tangent = tangent[:, used] * self._variables[moving[used]] / self._states[:, None]
            if self._shift:
                corner = np.ix_(self._moving, self._moving)
                lower[corner] += self._shift * self._tangent.T @ self._tangent
        self._factors = Indefinite(lower)
        return None if self._factors.singular else self._n + self._factors.negatives

    def solve(self, side: Array) -> None:
        assert self._curvature is not None
        errors, small = side[self._equations] * self._session.rows[: self._n], side[self._border]
        with np.errstate(all="ignore"):
            change, pull, rows = self._curvature.restoring(errors)
            change = change / self._states
            small[: len(self._free)] -= (pull * self._variables)[self._free]
            small[self._moving] -= self._shift * (change @ self._tangent)
            small[-len(rows) :] -= (rows / self._rows)[self._order]
            side[self._border] = small = self._factors.solve(small)
            side[: self._n], side[self._equations] = change + self._tangent @ small[self._moving], 0


class BlockSolver(CasadiSolver):
    def __init__(self, options: Mapping[str, Any]) -> None:
        super().__init__("ipopt", options)

    @functools.cached_property
    def reserve(self) -> CasadiSolver:
        """MUMPS, under which IPOPT has its restoration phase."""
        return CasadiSolver("ipopt", self._options)

    def _serves(self, session: Session) -> bool:
        equalities = (session.floor == session.ceiling).sum()
        return bool(
            session.program.eliminated
            and len(session.floor) - equalities <= MOST_INEQUALITIES
            and equalities < (session.lower < session.upper).sum()  # or IPOPT rewrites the program
            and all(map(_HARMLESS.fullmatch, self._options))
            and hook_works()
        )

    def _solve(self, session: Session, x: Array, multipliers: Array) -> Outcome:
        if not self._serves(session):
            return super()._solve(session, x, multipliers)
        return _eliminating(session, x, multipliers, checked_options(self._options, "mumps"))


def _eliminating(
    session: Session, x: Array, multipliers: Array, options: Mapping[str, Any]
) -> Outcome:
    n, bordered = session.program.eliminated, _Bordered(session)
    start = x, np.append(np.zeros(n), multipliers[n:])
    code, x, multipliers = ipopt_library.minimise(bordered, *start, {**IPOPT_OPTIONS, **options})
    status = "Restoration_Needed" if bordered.stuck else _STATUS.get(code, f"IPOPT_Error_{-code}")
    if status == "Invalid_Option":
        raise InputError(REFUSED)
    if success := code in (0, 1):
        border = (multipliers / session.rows)[n:]
        found = session.guarded(
            "multipliers", len(multipliers), lambda: session.at(x).elimination.multipliers(border)
        )
        multipliers = found * session.rows
    return Outcome(x, multipliers, success, status, bordered.iterations, BLOCKS)


@functools.cache
def hook_works() -> bool:
    """Whether this IPOPT has the hook, and takes through it the steps that it should."""
    if ipopt_library.library() is None:
        return False
    session = Session(probe := Probe(), Guide(), np.zeros(5), backtracks=False, settles=False)
    try:
        with session.deferring_interrupts():
            found = _eliminating(session, np.zeros(5), np.zeros(3), {"max_iter": 1})
    except (RuntimeError, InputError, AssertionError):
        return False
    if session.failure is not None:  # an interrupt, which says nothing of the hook
        raise session.failure
    return found.success and np.allclose(found.x, probe.solution, rtol=0, atol=1e-12)
