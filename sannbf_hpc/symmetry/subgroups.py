"""The abelian groups within a set of symmetries, each with one of its characters."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from sannbf_hpc.symmetry.permutations import Permutations

LARGEST_GROUP = 16  # an amplitude of the projected state costs as many of the network's
_TURN = 2 * math.lcm(*range(1, LARGEST_GROUP + 1))  # every character of such a group is a whole power of this root of 1

Group = tuple[int, ...]
"""Operators, ascending. Of G permutations, g + G k is number g times the phase of k parts of a turn."""
TRIVIAL: Group = (0,)


class Operators:
    """The permutations times any phase, as they act on states of so many `particles`.

    A group of these that holds each permutation at most once is a group of permutations with a character. The sum of
    its operators is a projector, and the real part of that projects on the character and its conjugate.
    """

    def __init__(self, permutations: Permutations, particles: int) -> None:
        self.permutations = permutations
        self._count = count = len(permutations)
        numbers = {key.tobytes(): number for number, key in enumerate(_keys(permutations))}
        targets, signs = permutations.targets, permutations.signs
        #: −1 where the product is not among them.
        self._products = np.empty((count, count), np.int64)
        for number, row in enumerate(self._products):
            product = Permutations(targets[number][targets], signs * signs[number][targets])
            row[:] = [numbers.get(key.tobytes(), -1) for key in _keys(product)]
            row[(row >= 0) & (product.signs[:, 0] ** particles < 0)] += count * _TURN // 2

    def split(self, group: Group) -> tuple[np.ndarray, np.ndarray]:
        """Return the numbers of a group's permutations, ascending, and the real parts of their characters."""
        phases, numbers = np.divmod(sorted(group, key=lambda member: member % self._count), self._count)
        return numbers, np.cos(2 * np.pi * phases / _TURN).round(15)

    def extensions(self, group: Group) -> Iterator[Group]:
        """Yield the groups with one more generator, up to the largest size, and one of two conjugate characters."""
        members = np.array(group)
        numbers = members % self._count
        left = self._products[:, numbers]
        commutes = ((left == self._products[numbers].T) & (left >= 0)).all(axis=1)
        is_first_of_coset = (left % self._count).min(axis=1) == np.arange(self._count)
        for generator in np.flatnonzero(commutes & is_first_of_coset)[1:]:
            powers = self._powers(int(generator), numbers)
            if powers is not None:
                yield from self._with_each_root(members, powers)

    def beam_search(self, score: Callable[[Group], float], width: int) -> dict[Group, float]:
        """Return the scores of the groups that are met where the `width` highest gain one generator at a time."""
        scores: dict[Group, float] = {}
        beam = [TRIVIAL]
        while beam:
            larger = sorted({own for group in beam for own in self.extensions(group)} - scores.keys())
            scores |= {group: score(group) for group in larger}
            beam = sorted(larger, key=lambda group: -scores[group])[:width]
        return scores

    def class_of(self, group: Group) -> Group:
        """Return the one group that stands for all that a symmetry makes equivalent to this one."""
        return min(self._conjugates(group))

    def classes_like(self, group: Group) -> list[Group]:
        """Return those of `characters_like`, with one for all that a symmetry makes equivalent."""
        return sorted({self.class_of(own) for own in self.characters_like(group)})

    def characters_like(self, group: Group) -> list[Group]:
        """Return the groups of the same permutations whose characters no symmetry makes equivalent to this one."""
        numbers = set(self.split(group)[0].tolist())
        found = {TRIVIAL}
        while smaller := {own for own in found if len(own) < len(group)}:
            larger = {own for part in smaller for own in self.extensions(part)}
            found = (found - smaller) | {own for own in larger if {member % self._count for member in own} <= numbers}
        return sorted(found - self._conjugates(group))

    def _conjugates(self, group: Group) -> set[Group]:
        numbers, inverses = np.nonzero((self._products % self._count == 0) & (self._products >= 0))
        inverses = inverses + self._products[numbers, inverses]  # its phase is 0 or half a turn
        left = self._times(numbers[:, None], np.array(group))
        return {self._canonical(row) for row in self._times(left, inverses[:, None]) if row.min() >= 0}

    def _powers(self, generator: int, numbers: np.ndarray) -> np.ndarray | None:
        """Return a generator's powers up to the first among `numbers`, or None if the group would be too large."""
        powers = [0, generator]
        while powers[-1] >= 0 and len(numbers) * (len(powers) - 1) <= LARGEST_GROUP:
            if powers[-1] % self._count in numbers:
                return np.array(powers)
            powers.append(int(self._times(np.array(powers[-1]), np.array(generator))))
        return None

    def _with_each_root(self, members: np.ndarray, powers: np.ndarray) -> Iterator[Group]:
        """Yield the groups that a generator adds, with each phase that makes its last power one of the members."""
        order = len(powers) - 1
        reached = members[members % self._count == powers[-1] % self._count][0]
        lacking = (reached - powers[-1]) // self._count % _TURN
        for root in range(order):
            phase = (lacking + root * _TURN) // order
            larger = self._times((powers[:-1] + self._count * phase * np.arange(order))[:, None], members)
            if larger.min() >= 0:
                yield self._canonical(larger.ravel())

    def _times(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        left_numbers = left % self._count
        right_numbers = right % self._count
        product = self._products[left_numbers, right_numbers]
        phased = (product + left - left_numbers + right - right_numbers) % (self._count * _TURN)
        return np.where((product < 0) | (left < 0) | (right < 0), -1, phased)

    def _canonical(self, members: np.ndarray) -> Group:
        """Return the lesser of a group and its complex conjugate."""
        phases, numbers = np.divmod(members, self._count)
        return min(tuple(np.sort(numbers + self._count * (own % _TURN)).tolist()) for own in (phases, -phases))


def _keys(permutations: Permutations) -> np.ndarray:
    """Return a key that is the same for two permutations that differ only by the sign of every orbital."""
    return (permutations.targets + 1) * permutations.signs * permutations.signs[:, :1]
