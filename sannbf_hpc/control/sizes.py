"""The sizes that the available work pays for. They are planned once, and need no torch.

A parameter is worth having only if there are samples to learn it from. Sets come before units, since a sum of
determinants makes correlation that a wider network does not.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

from sannbf_hpc.ansatz.shape import Shape
from sannbf_hpc.estimators.work import Work
from sannbf_hpc.settings.choices import Choices

SAMPLES_PER_PARAMETER = 3.0  # with fewer, a smaller network ends lower
WANTED_STEPS = 800  # soft modes need many steps, and a larger batch would make each of them less noisy
_STEPS_OF_THE_USUAL = 200  # with as many, a batch below the usual one only adds noise
MOST_SETS = 16
FEWEST_WALKERS = 256  # unless the budget would then end within the `_FEWEST_STEPS`
_FEWEST_STEPS = 12
_FEWEST_CHAINS = 16  # for an error bar
_WALKERS_OF_A_CORE = 64  # with fewer, a step is mostly calls and messages
_WALKERS_OF_A_GPU = 4096  # and there mostly launches
_LAUNCH_SECONDS = 0.04  # of a step, in which an H100 waits for its host
_MOST_SOLVE = 0.5  # of the rest of a step's work: the Gram matrix grows as the square of the walkers
_USUAL_DRAWS = 250
_USUAL_MOVES = 3  # for each particle


class Size(NamedTuple):
    hidden: int
    walkers: int
    sets: int

    @staticmethod
    def usual(choices: Choices) -> "Size":
        """Return the one that a training has before any plan or growth."""
        return Size(choices.ansatz.hidden, choices.sampler.walkers, choices.ansatz.sets)


class Means(NamedTuple):
    """What a training has: `seconds`, at a `speed` in counted work, of all of its `cores` or else its `gpus`."""

    seconds: float
    speed: float
    cores: int
    gpus: int


@dataclass(frozen=True)
class Sizing:
    """For a network that begins in this `shape`, with so many `terms` of the spin function and `images`.

    `fits` says whether the memory holds a size.
    """

    choices: Choices
    shape: Shape
    terms: int
    images: int
    fits: Callable[[Size], bool]

    def planned(self, means: Means, present: Size) -> Size:
        """Return the size that the training should end with. With no limit on the time, only GPUs change it."""
        size = present._replace(walkers=self._least_walkers(means, present))
        if means.seconds == math.inf:
            return size
        for larger in self.networks_after(size):
            if self.samples(means, larger) < SAMPLES_PER_PARAMETER * self.parameters(larger) or not self.fits(larger):
                break
            size = larger
        for larger in self._batches_after(size, means):
            steps = WANTED_STEPS if larger.walkers > self.choices.sampler.walkers else _STEPS_OF_THE_USUAL
            if self.samples(means, larger) < steps * larger.walkers:
                break
            size = larger
        return size

    def first_walkers(self, means: Means, present: Size) -> int:
        """Return how many to go on with: enough for the machine, and no more than the training will end with."""
        return max(min(present.walkers, self.planned(means, present).walkers), self._least_walkers(means, present))

    def _least_walkers(self, means: Means, present: Size) -> int:
        """Return how many keep the machine busy, as far as the budget allows a few steps of them."""
        if not self.choices.sampler.is_planned or (means.seconds == math.inf and not means.gpus):
            return present.walkers
        wanted = means.gpus * _WALKERS_OF_A_GPU or means.cores * _WALKERS_OF_A_CORE
        first = present._replace(walkers=FEWEST_WALKERS)
        size = max([first, *self._batches_after(first, means, wanted)], key=lambda own: own.walkers)
        while size.walkers >= 2 * _FEWEST_CHAINS and means.seconds < _FEWEST_STEPS * self.step_seconds(means, size):
            size = size._replace(walkers=size.walkers // 2)
        return size.walkers

    def networks_after(self, size: Size) -> Iterator[Size]:
        """Yield ever larger ones, as far as the choices allow and the space has as many determinants."""
        ansatz = self.choices.ansatz
        while ansatz.may_split and self.parameters(size) < self.shape.sector.dimension:
            if 2 * size.sets <= MOST_SETS:
                size = size._replace(sets=2 * size.sets)
            elif 2 * size.hidden <= ansatz.widest:
                size = size._replace(hidden=2 * size.hidden)
            else:
                return
            yield size

    def parameters(self, size: Size) -> int:
        return self._shape_of(size).parameters

    def samples(self, means: Means, size: Size) -> float:
        return means.seconds / self.step_seconds(means, size) * size.walkers

    def step_seconds(self, means: Means, size: Size) -> float:
        return size.walkers * self.sample_work(size) / means.speed + _LAUNCH_SECONDS * bool(means.gpus)

    def sample_work(self, size: Size, walkers: int | None = None) -> float:
        """Return that of one sample in a usual step, of the size's own walkers or of so many."""
        work = Work.of_shape(self._shape_of(size), self.terms, self.images)
        moves = _USUAL_MOVES * self.shape.sector.particles
        draws = min(_USUAL_DRAWS, self.shape.sector.connections)
        return draws * work.draw(True) + work.besides_draws(moves, size.walkers if walkers is None else walkers, True)

    def _batches_after(self, size: Size, means: Means, most: float = math.inf) -> Iterator[Size]:
        most = min(most, self.shape.sector.dimension)
        while self.choices.sampler.is_planned and 2 * size.walkers <= most:
            size = size._replace(walkers=2 * size.walkers)
            is_cheap = self.sample_work(size) <= (1 + _MOST_SOLVE) * self.sample_work(size, 0)
            if not (is_cheap or (means.gpus and size.walkers <= _WALKERS_OF_A_GPU)) or not self.fits(size):
                return
            yield size

    def _shape_of(self, size: Size) -> Shape:
        return replace(self.shape, hidden=size.hidden, sets=size.sets)
