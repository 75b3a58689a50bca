"""The search for the lowest sums of projected determinants: from each mean field, and for each character."""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from sannbf_hpc.hamiltonian.fock import Fock
from sannbf_hpc.hamiltonian.integrals import Hamiltonian
from sannbf_hpc.hamiltonian.mean_field import MeanField
from sannbf_hpc.pieces import Allowance
from sannbf_hpc.settings.choices import AnsatzChoices
from sannbf_hpc.starts.expansion import Expansion, Variation
from sannbf_hpc.starts.pool import Pool
from sannbf_hpc.starts.projected import ProjectedDeterminants, images_of
from sannbf_hpc.starts.values import Start
from sannbf_hpc.symmetry.permutations import symmetries_of
from sannbf_hpc.symmetry.projection import Projector
from sannbf_hpc.symmetry.subgroups import Group, Operators

# Each trades seconds before the first step against the chance of a lower state.
_SEEDS = 6
_TRIES = 3  # for each character, and twice as many again for the best
_BEAM = 8
_TERMS = 8  # sets times images: an amplitude costs about half as many of a single determinant's
_RANKING_TERMS = 3  # a single determinant suits some characters far better than others
_NUDGE = 0.02  # takes a determinant off its own symmetries, where the variation has no slope
_KICK = 0.2  # and to another minimum
_LEAST_OVERLAP = 0.25  # as in `symmetry/search.py`
_ALIKE = 0.5  # the squared overlap above which two sums lead to the same state
_SAME_ENERGY = 1e-3  # of the correlation energy


class ResonanceSearch:
    """From the mean `fields` of one S_z, lowest first. Its random numbers are the same in every run."""

    def __init__(
        self,
        electrons: Hamiltonian,
        fields: list[MeanField],
        correlation: float,
        choices: AnsatzChoices,
        allowance: Allowance,
    ) -> None:
        self._of_holes = choices.representation == "hole"
        self._hamiltonian = electrons.for_holes() if self._of_holes else electrons
        fields = [field.for_holes() for field in fields] if self._of_holes else fields
        self._determinants = ProjectedDeterminants(self._hamiltonian, fields[0].alpha.shape[1])
        self._correlation = correlation
        self._choices = choices
        self._allowance = allowance
        self._random = np.random.default_rng(0)
        nudged = [self._shaken(torch.from_numpy(field.orbitals), _NUDGE) for field in fields]
        self._pool = Pool(self._determinants, torch.stack(nudged))

    def starts(self) -> list[Start]:
        """Return the distinct states that were found, lowest first."""
        plain = self._variation(None)
        firsts = self._pool.orbitals[: 4 * _SEEDS]
        seeds = self._distinct([plain.varied(plain.of(orbitals[None])) for orbitals in firsts])[:_SEEDS]
        projected = list(self._projected(torch.cat([seed.orbitals for seed in seeds])))
        chosen = _each_character_first(self._distinct(projected))[:_SEEDS] or seeds
        grown = self._distinct([self._grown(seed, self._terms(seed)) for seed in chosen])
        return sorted(map(self._start, grown, self._ranking(grown)), key=lambda start: start.energy)

    def _ranking(self, expansions: list[Expansion]) -> Iterator[float]:
        """Yield their energies as longer sums. What the pool adds is the character's, and goes to its first start."""
        seen = {_character(None)}
        for own in expansions:
            longer = self._grown(own, _RANKING_TERMS) if own.projector else own
            yield longer.energy if _character(own.projector) in seen else self._with_pool(longer)
            seen.add(_character(own.projector))

    def _with_pool(self, expansion: Expansion) -> float:
        return self._variation(expansion.projector).energy_in_span(expansion, self._pool)

    def _variation(self, projector: Projector | None) -> Variation:
        return Variation(self._determinants, projector, self._correlation, self._allowance)

    def _shaken(self, orbitals: Tensor, size: float) -> Tensor:
        return self._determinants.orthonormal(
            orbitals + size * torch.from_numpy(self._random.normal(size=orbitals.shape))
        )

    @cached_property
    def _operators(self) -> Operators:
        return Operators(symmetries_of(self._hamiltonian), self._hamiltonian.sector.particles)

    @cached_property
    def _fermi_sea(self) -> Tensor:
        """The determinant of weak coupling. Its character is often the right one, and far from any broken symmetry."""
        orbitals = np.linalg.eigh(self._hamiltonian.even_fock())[1]
        up = self._determinants.up
        return torch.from_numpy(np.hstack([orbitals[:, :up], orbitals[:, : self._pool.orbitals.shape[2] - up]]))

    def _projected(self, seeds: Tensor) -> Iterator[Expansion]:
        """Yield each seed under the group that suits it, and seeds under every character of the best such group."""
        if not self._choices.may_project or len(self._operators.permutations) == 1:
            return
        operators = self._operators
        each = [self._determinants.elements(seed, images_of(seed, operators.permutations)) for seed in seeds]
        overlaps, elements = (torch.stack(own).numpy() for own in zip(*each, strict=True))

        def energies(group: Group) -> np.ndarray:
            numbers, characters = operators.split(group)
            norms = overlaps[:, numbers] @ characters
            is_seen = norms > _LEAST_OVERLAP * overlaps[:, 0]
            return np.divide(elements[:, numbers] @ characters, norms, np.full(len(norms), np.inf), where=is_seen)

        def varied_from(seed: Tensor, shake: float, group: Group) -> Expansion:
            numbers, characters = operators.split(group)
            variation = self._variation(Projector(operators.permutations.take(numbers), characters))
            return variation.varied(variation.of(self._shaken(seed, shake)[None]))

        def varied(group: Group, attempt: int) -> Expansion:
            seed = seeds[np.argsort(energies(group), kind="stable")[attempt // 2 % len(seeds)]]
            return varied_from(seed, _KICK if attempt % 2 else _NUDGE, group)

        def best_for(seed: int) -> Group | None:
            scores = operators.beam_search(lambda group: -energies(group)[seed], _BEAM)
            return max(scores, key=lambda group: scores[group], default=None)

        suited: dict[Group, Group] = {}
        for group in filter(None, map(best_for, range(len(seeds)))):
            suited.setdefault(operators.class_of(group), group)
        if not suited:
            return
        found = {group: [varied(group, attempt) for attempt in range(_TRIES)] for group in suited.values()}

        def lowest(group: Group) -> Expansion:
            return min(found[group], key=lambda own: own.energy)

        for group in operators.classes_like(min(found, key=lambda group: lowest(group).energy)):
            if group not in suited:
                found[group] = [varied(group, attempt) for attempt in range(_TRIES)]
        for group, own in found.items():
            own.append(varied_from(self._fermi_sea, _KICK, group))
        for group in sorted(found, key=lambda group: self._with_pool(lowest(group)))[:_SEEDS]:
            yield from found[group]
            yield from (varied(group, attempt) for attempt in range(_TRIES, 3 * _TRIES))

    def _terms(self, expansion: Expansion) -> int:
        """Return how many determinants it is trained with."""
        wanted = math.ceil(_TERMS / (len(expansion.projector) if expansion.projector else 1))
        return min(max(wanted, self._choices.sets), self._choices.most_sets)

    def _grown(self, expansion: Expansion, terms: int) -> Expansion:
        """Add determinants, each the better of two: from the mean field that gains most, and from near a term."""
        variation = self._variation(expansion.projector)
        for size in range(len(expansion.orbitals) + 1, terms + 1):
            if size > self._choices.sets and self._allowance.is_over():
                break
            near = expansion.orbitals[self._random.integers(size - 1)]
            guesses = variation.best_addition(expansion, self._additions(expansion)), self._shaken(near, _KICK)
            expansion = min((variation.extended(expansion, guess) for guess in guesses), key=lambda own: own.energy)
            if size == terms or size.bit_count() == 1:
                expansion = variation.varied(expansion)
        return expansion

    def _additions(self, expansion: Expansion) -> Tensor:
        """Return the mean fields that may join a sum. Without a projector a lower one has a sum of its own.

        It would take this one over, whose determinants may add up to a lower state, as with ions' spins at angles.
        """
        is_higher = self._pool_energies >= expansion.energy
        return self._pool.orbitals[is_higher] if not expansion.projector and is_higher.any() else self._pool.orbitals

    @cached_property
    def _pool_energies(self) -> Tensor:
        plain = self._variation(None)
        return torch.tensor([plain.of(own[None]).energy for own in self._pool.orbitals], dtype=torch.float64)

    def _distinct(self, expansions: list[Expansion]) -> list[Expansion]:
        kept: list[Expansion] = []
        for new in sorted(expansions, key=lambda own: own.energy):
            alike = (own for own in kept if _character(own.projector) == _character(new.projector))
            is_image = any(new.energy - own.energy < _SAME_ENERGY * self._correlation for own in alike)
            if not is_image and all(
                self._determinants.overlaps_of(*new.terms(), *own.terms()) ** 2 < _ALIKE for own in kept
            ):
                kept.append(new)
        return kept

    def _start(self, expansion: Expansion, energy: float) -> Start:
        """The coefficients go into the orbitals, the largest as 1."""
        coefficients = expansion.coefficients.numpy()
        sizes = np.abs(coefficients) / np.abs(coefficients).max()
        sets = expansion.orbitals.numpy() * sizes[:, None, None] ** (1 / expansion.orbitals.shape[2])
        sets[:, :, 0] *= np.sign(coefficients)[:, None]
        leading = Fock(self._hamiltonian).determinant(*np.hsplit(sets[sizes.argmax()], [self._determinants.up]))
        determinant = leading.for_holes() if self._of_holes else leading
        return Start(determinant, energy, "projected determinants", sets, expansion.projector)


def _character(projector: Projector | None) -> bytes:
    """Return a key that is the same for equal projectors."""
    if projector is None:
        return b""
    return projector.group.targets.tobytes() + projector.group.signs.tobytes() + projector.characters.tobytes()


def _each_character_first(expansions: list[Expansion]) -> list[Expansion]:
    """No training leads from one character to another, so a second start of one is worth less than the first of any."""
    firsts: dict[bytes, int] = {}
    for number, own in enumerate(expansions):
        firsts.setdefault(_character(own.projector), number)
    return [expansions[number] for number in sorted(range(len(expansions)), key=lambda own: own not in firsts.values())]
