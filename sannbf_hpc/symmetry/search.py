"""The search for a group of symmetries whose projector lowers a state's energy.

The overlap of Ψ with each of its images, and H between them, give the energy after any projection. Samples of Ψ
measure both. The search goes by one measurement, and its winners have to stand a second and independent one.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sannbf_hpc.ansatz.state import State
from sannbf_hpc.estimators.error_bars import weighted_mean
from sannbf_hpc.sampling.sampler import Sampler, Walkers
from sannbf_hpc.sampling.shard import Shard
from sannbf_hpc.streams import Stream
from sannbf_hpc.symmetry.projection import Projector
from sannbf_hpc.symmetry.subgroups import TRIVIAL, Group, Operators

_WORTH_PROJECTING = 0.15  # of what is left: about what a wider network would gain, for less work
_SEARCH_ROUNDS = 16
_CHECK_ROUNDS = 64
_BEAM = 64
_FINALISTS = 8
_LEAST_OVERLAP = 0.25  # of the projection's weight times its order. The heaviest character has 1 or more
_LEAST_SEEN = 0.05  # of that: below it, a rival's energy is all noise
_ALIKE = 0.1  # in that measure
_SIGNIFICANT = 3.0  # error bars
_PREFERENCE = 0.1  # of the gain, for twice the order: each sample then teaches the network twice as many images


class Gain(NamedTuple):
    """By how much a projection lowers the energy."""

    projector: Projector
    energy: float
    error: float


class _Images(NamedTuple):
    """[rounds, G]: the state's overlap with each of its images, and H − E between them."""

    overlaps: np.ndarray
    couplings: np.ndarray

    def gains(self) -> np.ndarray:
        """Return each round's estimate of a projection's gain, where these are the sums over its group."""
        overlap = self.overlaps.mean()
        gain = -self.couplings.mean() / overlap
        return gain - (self.couplings + gain * self.overlaps) / overlap


@dataclass(frozen=True)
class SymmetrySearch:
    """The search for one `state`, which is not yet projected, and is thought to lie `excess` too high."""

    operators: Operators
    state: State
    sampler: Sampler
    walkers: Walkers
    local_energies: Callable[[Shard, Stream], Tensor]
    excess: float
    after_round: Callable[[], None]

    def best(self, stream: Stream) -> Gain | None:
        """Return the best projection, or None unless its gain is both large and significant."""
        if not any(self.operators.extensions(TRIVIAL)):
            return None
        least_gain = _WORTH_PROJECTING * self.excess
        images = self._measured(np.arange(len(self.operators.permutations)), _SEARCH_ROUNDS, stream.child("search"))
        finalists = self._finalists(images)
        if not any(sum(self._gain(images, group)) > least_gain for group in finalists):
            return None

        needed = np.unique(np.concatenate([self.operators.split(group)[0] for group in finalists]))
        images = self._measured(needed, _CHECK_ROUNDS, stream.child("check"))
        finalists += [own for group in finalists for own in self.operators.characters_like(group)]
        winner = max(finalists, key=lambda group: self._score(images, group))
        gain, error = self._gain(images, winner)
        if not gain > max(least_gain, _SIGNIFICANT * error):
            return None
        numbers, characters = self.operators.split(winner)
        projector = Projector(self.operators.permutations.take(numbers), characters, self._doubt(images, winner))
        return Gain(projector, gain, error)

    def _doubt(self, images: _Images, winner: Group) -> float:
        """Return how far below the winner the state of another character may lie.

        Such a rival has had less of the training, so it may have twice the winner's excess to lose.
        """
        gains = self._sums(images, winner).gains()
        rivals = [self._sums(images, own) for own in self.operators.characters_like(winner)]
        # What one character seems to gain the others lose, so the error has to be that of the difference.
        leads = [_mean_and_error(gains - own.gains()) for own in rivals if own.overlaps.mean() > _LEAST_SEEN]
        return max([0.0, *(self.excess - lead + 2 * error for lead, error in leads)])

    def _finalists(self, images: _Images) -> list[Group]:
        """Return the most promising groups, by a beam search in which they gain one generator at a time."""
        scores = self.operators.beam_search(lambda group: self._score(images, group), _BEAM)
        # Those that the state's own symmetry makes alike have the same overlap, and one of them will do.
        distinct: dict[int, Group] = {}
        for group in sorted(scores, key=lambda group: -scores[group]):
            distinct.setdefault(round(self._sums(images, group).overlaps.mean() / _ALIKE), group)
        return list(distinct.values())[:_FINALISTS]

    def _score(self, images: _Images, group: Group) -> float:
        gain, error = self._gain(images, group)
        return gain * (1 + _PREFERENCE * math.log2(len(group))) - error

    def _gain(self, images: _Images, group: Group) -> tuple[float, float]:
        sums = self._sums(images, group)
        return _mean_and_error(sums.gains()) if sums.overlaps.mean() > _LEAST_OVERLAP else (-math.inf, 0.0)

    def _sums(self, images: _Images, group: Group) -> _Images:
        """Return the sums [rounds] over the group's members, each times its character."""
        numbers, characters = self.operators.split(group)
        return _Images(*(own[:, numbers] @ characters for own in images))

    def _measured(self, numbers: np.ndarray, rounds: int, stream: Stream) -> _Images:
        """Measure the images under the permutations `numbers`, the identity first. The others are left at zero."""
        state = self.state
        each = Projector(self.operators.permutations.take(numbers), np.ones(len(numbers)))
        sums = np.zeros((2, rounds, len(self.operators.permutations)))
        walkers = self.walkers
        for number in range(rounds):
            shard, walkers, _ = self.sampler.draw(state, walkers, stream.child("sample", number))
            shard, ratios = _spread(state, each, shard, walkers.exponent, stream.child("spread", number))
            local = self.local_energies(shard, stream.child("draws", number))
            sums[:, number, numbers] = shard.mean(torch.stack([ratios.T, ratios.T * local])).cpu().numpy()
            self.after_round()

        # The norm and the energy are those of all rounds. Each round's own would bias the gains.
        identity = numbers[0]
        overlaps, elements = sums / sums[0, :, identity].mean()
        couplings = elements - elements[:, identity].mean() * overlaps
        return _Images(overlaps, couplings - np.outer(couplings[:, identity], overlaps.mean(axis=0)))


def _mean_and_error(rounds: np.ndarray) -> tuple[float, float]:
    return weighted_mean(rounds, np.ones(len(rounds)))


def _spread(state: State, each: Projector, shard: Shard, exponent: float, stream: Stream) -> tuple[Shard, Tensor]:
    """Move half of the samples to a random image. Return all, reweighted, and Ψ(image) / Ψ(sample) as [B, G].

    Walkers alone would seldom stand where Ψ is small and an image is large, and then count for very much.
    The new weights are not normalized.
    """
    stays, choice = stream.uniform(shard.numbers, 2)
    chosen = torch.where(stays < 0.5, 0, (choice * len(each)).long())
    images = each.images(state, shard.configurations).configurations.unflatten(0, (-1, len(each)))
    moved = images[torch.arange(len(chosen), device=chosen.device), chosen]
    terms = each.terms(state, moved)
    own = terms.take(np.s_[:, 0])
    log_density = torch.logaddexp(exponent * own.log, (exponent * terms.log).logsumexp(dim=1) - math.log(len(each)))
    weights = shard.weights * (2 * own.log - log_density - (2 - exponent) * shard.amplitudes.log).exp().nan_to_num(0.0)
    ratios = terms.over(own.take(np.s_[:, None]))
    return replace(shard, configurations=moved, amplitudes=own, weights=weights), ratios
