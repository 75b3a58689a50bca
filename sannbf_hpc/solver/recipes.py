"""What each kind of problem gets, where the campaign sets nothing: its network, its sizes and its adaptive rules."""

import math
from collections.abc import Callable
from typing import NamedTuple

from sannbf_hpc.ci.determinants import MOST_ORBITALS
from sannbf_hpc.ci.energies import davidson_vectors
from sannbf_hpc.ci.sizes import MOST_CLUSTER_ORBITALS
from sannbf_hpc.hamiltonian.integrals import Sector

#: Up to so many determinants, evaluating all of them costs less than a step's local energies.
SMALL_SPACE = 50_000
#: The most that fit in memory for an exact sum, or as a CI vector from `Run.amplitudes`.
LARGEST_SUMMED_SPACE = 20_000_000
_LARGEST_EXACT = 2_100_000  # determinants
_EXACT_BYTES = 2**31
_MOST_EXACT_WORK = 5e10  # multiply-adds of one product with H, which then takes seconds
_EXACT_RATE = 2e8  # of those in a second, over the usual number of products


class Recipe(NamedTuple):
    """The perceptron of one kind of problem, and its first sizes for a given space."""

    layers: int
    activation: str
    jastrow: bool
    pair_rows: bool
    may_project: bool
    hidden: Callable[[Sector], int]
    walkers: Callable[[Sector], int]


RECIPES = {
    # Each determinant has an amplitude of its own, and all are fitted almost exactly.
    "small": Recipe(
        layers=1,
        activation="silu",
        jastrow=False,
        pair_rows=False,
        may_project=False,
        hidden=lambda space: 64,
        walkers=lambda space: 512,
    ),
    # A smooth, deep network learns correlation that is alike in many configurations. It has a unit for each orbital,
    # which the correlated start needs, and some to spare.
    "local": Recipe(
        layers=2,
        activation="tanh",
        jastrow=True,
        pair_rows=True,
        may_project=True,
        hidden=lambda space: 32 * max(2, math.ceil(1.2 * min(space.orbitals, MOST_CLUSTER_ORBITALS) / 32)),
        walkers=lambda space: 512 if space.dimension <= LARGEST_SUMMED_SPACE else 1024,
    ),
    # One determinant leads, and each excitation has an amplitude of its own. That takes width, and units that do not
    # saturate.
    "delocalized": Recipe(
        layers=1,
        activation="silu",
        jastrow=False,
        pair_rows=False,
        may_project=False,
        hidden=lambda space: 128 if space.dimension <= LARGEST_SUMMED_SPACE / 4 else 256,
        walkers=lambda space: 1024,
    ),
}
#: A torch module has none of the perceptron's parts. The width is that of the transformer's tokens.
MODULE_RECIPE = RECIPES["small"]._replace(hidden=lambda space: 16)


def recipe_for(electrons: Sector, is_delocalized: bool, is_like_large: bool) -> Recipe:
    """Return the recipe of a space that is sampled in local orbitals, or else in delocalized ones."""
    if electrons.dimension <= SMALL_SPACE and not is_like_large:
        return RECIPES["small"]
    return RECIPES["delocalized" if is_delocalized else "local"]


def exact_bytes(electrons: Sector, states: int) -> float:
    strings, links = _strings_and_links(electrons)
    same_spin_terms = sum(count * width**2 for count, width in zip(strings, links, strict=True))
    return 16 * (math.prod(strings) * (davidson_vectors(states) + 2 * states + 4) + same_spin_terms / 2)


def exact_seconds(electrons: Sector, states: int, memory: float) -> float | None:
    """Return about what the exact iteration takes on one core, or None if it is out of reach within so many bytes."""
    orbitals = electrons.orbitals
    strings, links = _strings_and_links(electrons)
    length = math.prod(strings)
    work = length * links[0] * orbitals * (orbitals + 1) / 2
    fits = exact_bytes(electrons, states) < min(memory, _EXACT_BYTES)
    is_small = length <= _LARGEST_EXACT and orbitals <= MOST_ORBITALS and fits
    return states * work / _EXACT_RATE if is_small and work <= _MOST_EXACT_WORK else None


def _strings_and_links(electrons: Sector) -> tuple[list[int], list[int]]:
    """Return for each spin how many strings there are, and how many single replacements each has."""
    orbitals = electrons.orbitals
    counts = electrons.n_alpha, electrons.n_beta
    return [math.comb(orbitals, count) for count in counts], [count * (orbitals - count + 1) for count in counts]


class Use(NamedTuple):
    """When a stage has an adaptive rule.

    Attributes:
        needs: All that it cannot work without: "chains", "spring", "perceptron", or "energy" as the objective.
        fixed_by: The key that takes its place if it is set.
    """

    needs: tuple[str, ...] = ()
    fixed_by: str | None = None


#: By the rules' names, as `control/` has them.
RULES = {
    "damping": Use(("chains", "spring", "energy"), "optimizer.damping"),
    "step_size": Use(("chains", "spring", "energy")),
    "momentum": Use(("chains", "spring", "energy"), "optimizer.momentum"),
    "whitening": Use(("chains", "spring", "energy", "perceptron"), "optimizer.whiten"),
    "locality": Use(("chains", "spring", "energy", "perceptron")),
    "pair_freedom": Use(("spring", "energy", "perceptron")),
    "draws": Use(("energy",)),
    "exponent": Use(("chains",), "sampler.exponent"),
    "moves": Use(("chains",), "sampler.thinning"),
    "average": Use((), "optimizer.average"),
    "projection": Use(("chains", "energy"), "ansatz.symmetrize"),
    "growth": Use(("energy",)),
}
