"""The sums of the products of every two parts of a survey, which its covariance needs.

A term of a part is z_tj · u_tjki: a factor of the first choice alone, times a *profile* in the
agent and the choices. With the mass m_tjki of a respondent, two terms a and b give

    Σ_tj z^a_tj · z^b_tj · M^ab_tj        M^ab_tj = Σ_ki m_tjki · u^a_tjki · u^b_tjki

Python loops over the distinct profiles of a alone. All of b's are summed in matrix products.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mpecblp.arrays import Array, Mask
from mpecblp.data.choices import Joint
from mpecblp.data.survey.grid import Grid
from mpecblp.data.survey.values import AGENT, Factors, Split, Value, axes_of
from mpecblp.memory import require_working_memory

_SECOND_AXIS = 2  # of a grid
_AGENT_AXIS = 3


class _Term(NamedTuple):
    part: int
    coefficient: float
    own: Factors


class _Family(NamedTuple):
    """Profiles that share some factors, and whose other factors all lie along one `axis`."""

    shared: Factors
    axis: int
    axes: frozenset[str]  # on which the other factors depend


class CrossProducts:
    """The terms of some parts, arranged once for all batches."""

    def __init__(self, parts: Sequence[Value]) -> None:
        by_profile: dict[Factors, list[_Term]] = defaultdict(list)
        for number, part in enumerate(parts):
            for factors, coefficient in part.terms:
                split = Split.of(factors)
                profile = split.near + split.far + split.between
                by_profile[profile].append(_Term(number, coefficient, split.own))
        self._count = len(parts)
        self._profiles = list(by_profile)
        self._families = _families(self._profiles)
        self._terms = [term for terms in by_profile.values() for term in terms]
        self._profile_of = np.repeat(range(len(by_profile)), list(map(len, by_profile.values())))
        self._part_of = np.array([term.part for term in self._terms])

    def sums(self, grid: Grid, joint: Joint, sampling: Value) -> Array:
        """Parts × parts: Σ sampling · part · part over one batch's agents and choices."""
        shape = joint.first.shape[:2]  # T × C
        require_working_memory(3 * len(self._terms) * shape[0] * shape[1])
        own = np.empty((len(self._terms), *shape))  # z
        for row, term in enumerate(self._terms):
            own[row] = term.coefficient * grid.product(term.own)[..., 0, 0]
        own = own.reshape(len(own), -1)
        found = np.zeros((self._count, self._count))
        for family, members in self._families.items():
            stack = _stacked(grid, family, members)
            numbers = np.array(list(members))
            for number, profile in enumerate(self._profiles):
                masses = _masses(grid, joint, sampling, profile + family.shared, family.axis)
                overlaps, joint_masses = _contracted(masses, stack)  # M, for this a and these b
                mine = np.flatnonzero(self._profile_of == number)
                theirs = np.flatnonzero(np.isin(self._profile_of, numbers[overlaps]))
                columns = np.searchsorted(numbers[overlaps], self._profile_of[theirs])
                products = own[mine] @ (own[theirs].T * joint_masses[:, columns])
                np.add.at(found, np.ix_(self._part_of[mine], self._part_of[theirs]), products)
        return (found + found.T) / 2


def _families(profiles: Sequence[Factors]) -> dict[_Family, dict[int, Factors]]:
    """For each family, the number of each of its profiles and the factors that it does not share.

    A profile has a side in the agent and a side in the second choice. It shares the commoner one,
    so that families are few.
    """
    splits = [Split.of(profile) for profile in profiles]
    near_sides = Counter(split.near for split in splits)
    far_sides = Counter(split.far + split.between for split in splits)
    found: dict[_Family, dict[int, Factors]] = defaultdict(dict)
    for number, split in enumerate(splits):
        far = split.far + split.between
        rest = split.near
        axis = _AGENT_AXIS
        if far and far_sides[far] < near_sides[split.near]:
            rest = tuple(factor for factor in far if AGENT not in factor.axes)
            axis = _SECOND_AXIS
        shared = tuple(factor for factor in profiles[number] if factor not in rest)
        found[_Family(shared, axis, frozenset(axes_of(rest)))][number] = rest
    return found


def _stacked(grid: Grid, family: _Family, members: dict[int, Factors]) -> Array:
    """T × (C or 1) × the family's axis × its profiles: the factors that are not shared."""
    require_working_memory(3 * len(members) * grid.product(next(iter(members.values()))).size)
    arrays = np.broadcast_arrays(*map(grid.product, members.values()))
    stack = np.stack(arrays, axis=-1)
    stack = stack[:, :, 0] if family.axis == _AGENT_AXIS else stack[:, :, :, 0]
    return np.broadcast_to(stack, (*stack.shape[:2], _length(grid, family.axis), len(members)))


def _masses(grid: Grid, joint: Joint, sampling: Value, factors: Factors, axis: int) -> Array:
    """T × C × an axis: m · sampling · factors, summed over the remaining axis."""
    summed = grid.cells if axis == _AGENT_AXIS else grid.both_choices
    found = np.zeros((*joint.first.shape[:2], _length(grid, axis)))
    for sampled, coefficient in sampling.terms:
        term = Split.of(sampled + factors)
        found += coefficient * grid.product(term.own)[..., 0] * summed(term, joint)
    return found


def _contracted(masses: Array, stack: Array) -> tuple[Mask, Array]:
    """The stack's profiles that overlap the masses, and TC × those: their sums under the masses.

    Moments for groups that exclude each other overlap in few pairs, and the others cost nothing.
    """
    overlaps: Mask = np.ones(stack.shape[3], dtype=bool)
    has_mass = masses.any(axis=(0, 1))
    if not has_mass.all():
        masses = masses[:, :, has_mass]
        stack = stack[:, :, has_mass]
        overlaps = np.asarray(stack.any(axis=(0, 1, 2)))
        stack = stack[..., overlaps]
    is_by_choice = stack.shape[1] > 1
    sums = masses[:, :, None] @ stack if is_by_choice else masses @ stack[:, 0]
    return overlaps, sums.reshape(masses.shape[0] * masses.shape[1], stack.shape[3])


def _length(grid: Grid, axis: int) -> int:
    return grid.batch.agents if axis == _AGENT_AXIS else grid.batch.products + 1
