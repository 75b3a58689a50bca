"""The starts that are worth a race, ranked by a correlated energy."""

import math
from collections.abc import Sequence
from functools import partial

from sannbf_hpc.ci.coupled_cluster import cluster_amplitudes
from sannbf_hpc.ci.sizes import MOST_CLUSTER_ORBITALS
from sannbf_hpc.hamiltonian.integrals import Hamiltonian
from sannbf_hpc.hamiltonian.mean_field import MeanField
from sannbf_hpc.hamiltonian.particle_hole import particle_hole_spaces
from sannbf_hpc.pieces import Allowance, Pieces
from sannbf_hpc.settings.choices import AnsatzChoices
from sannbf_hpc.starts.resonance import ResonanceSearch
from sannbf_hpc.starts.rivals import Rivals, rivals_of
from sannbf_hpc.starts.values import Start, Starts

_ALWAYS_VARIED = 16  # orbitals: sums of determinants take seconds to vary
_MOST_VARIED = 24  # and here a minute, which pays only where correlation is static
_STATIC = 0.08  # of the correlation energy: what the projection on the spin then gains
_WITHIN_REACH = 0.3  # of what the variation has gained on the mean field
_SAME_ENERGY = 1e-5  # hartree


def starts_of(
    hamiltonian: Hamiltonian,
    lowest: Sequence[MeanField],
    others: Sequence[MeanField],
    choices: AnsatzChoices,
    pieces: Pieces,
) -> Starts:
    """Return the starts of a race, or none if the first of the `lowest` is beyond doubt.

    Args:
        hamiltonian: The electrons'.
        lowest: The lowest mean field of each S_z that may serve, the usual one first.
        others: Determinants at S_z = S that a selected CI proposes.
        choices: They limit the starts, their sets and their symmetries.
        pieces: Does the costly work.
    """
    sector = hamiltonian.sector
    if sector.orbitals > MOST_CLUSTER_ORBITALS:
        return Starts()

    def families(count: int) -> list[Rivals]:
        fields = enumerate(lowest[:count], 1)
        return pieces.made({f"rival mean fields {n}": partial(rivals_of, hamiltonian, field) for n, field in fields})

    def coupled_cluster(fields: Sequence[MeanField]) -> list[float | None]:
        """Return the energies of the first fields, as far as there has been time for them."""
        tasks = {f"CCSD {n}": partial(_energy_of, hamiltonian, own) for n, own in enumerate(fields, 1)}
        return pieces.made(tasks)[: pieces.whole_in_a_row(tasks)]

    usual = families(pieces.ranks)[0]
    if not (usual.possible or others or usual.has_ions_in_doubt):
        return Starts()
    # Ranks that would be idle take the next in line, which may yet come close.
    in_line = _candidates(usual, others, math.inf)[: 2 * choices.starts]
    correlation = usual.correlation(next(iter(coupled_cluster(in_line[: pieces.ranks])), None))
    # Two states that differ in one place differ by less than the correlation of one pair of particles or holes.
    pair_energy = 2 * correlation / min(sector.particles, 2 * sector.orbitals - sector.particles)
    close = usual.lowest.energy + 2 * pair_energy
    if not (usual.below(close) or others or usual.has_ions_in_doubt):
        return Starts()

    is_static = sector.orbitals <= _MOST_VARIED and usual.static_correlation > _STATIC * correlation
    if choices.network != "perceptron" or not (sector.orbitals <= _ALWAYS_VARIED or is_static):
        fields = _candidates(usual, others, close)[: 2 * choices.starts]
        return Starts() if len(fields) == 1 else _ranked(fields, coupled_cluster(fields), pair_energy, choices.starts)

    def varied(family: Rivals, allowance: Allowance) -> tuple[Start, ...]:
        fields = [*family.solutions, *_alike_in_spin(others, family)]
        return tuple(ResonanceSearch(hamiltonian, fields, correlation, choices, allowance).starts())

    sums = {f"sums of determinants {n}": partial(varied, own) for n, own in enumerate(families(len(lowest)), 1)}
    # The starts of a race share their spin function, and so their S_z.
    ranked = min(pieces.made(sums), key=lambda own: own[0].energy)
    reach = ranked[0].energy + _WITHIN_REACH * max(usual.lowest.energy - ranked[0].energy, pair_energy)
    return _within(ranked, reach, choices.starts)


def _candidates(rivals: Rivals, others: Sequence[MeanField], energy: float) -> list[MeanField]:
    """Return the lowest, the `others`, and the rivals below this energy. A higher one only adds to the end."""
    fields = [rivals.lowest, *_alike_in_spin(others, rivals)]
    for field in rivals.below(energy):
        if all(abs(field.energy - own.energy) > _SAME_ENERGY for own in fields):  # else a symmetry relates them
            fields.append(field)
    return fields


def _energy_of(hamiltonian: Hamiltonian, field: MeanField, allowance: Allowance) -> float | None:
    """Return it by coupled cluster, where the iteration stays finite."""
    spaces = particle_hole_spaces(hamiltonian, field)
    amplitudes = spaces and cluster_amplitudes(hamiltonian, spaces, allowance)
    return field.energy + amplitudes.correlation_energy if amplitudes else None


def _ranked(fields: list[MeanField], energies: list[float | None], pair_energy: float, most: int) -> Starts:
    """Mean-field energies cannot rank spin isomers, which differ in how their electrons can spread.

    If the time has run out there are fewer `energies`, and the fields beyond them are left out. With fewer than two,
    all keep the order of their mean fields.
    """
    if len(energies) < 2:
        energies = [None] * len(fields)
    starts = [
        Start(field, field.energy, "mean field") if energy is None else Start(field, energy, "CCSD")
        for field, energy in zip(fields, energies, strict=False)
    ]
    if None in energies:  # coupled cluster has failed, so it cannot judge the others either
        ranked = sorted(starts, key=lambda start: start.determinant.energy)
        return Starts(tuple(ranked), min(len(ranked), most))
    ranked = sorted(starts, key=lambda start: start.energy)
    return _within(ranked, ranked[0].energy + pair_energy, most)


def _alike_in_spin(fields: Sequence[MeanField], family: Rivals) -> list[MeanField]:
    return [field for field in fields if field.alpha.shape == family.lowest.alpha.shape]


def _within(ranked: Sequence[Start], energy: float, most: int) -> Starts:
    return Starts(tuple(ranked[: 2 * most]), min(sum(start.energy <= energy for start in ranked), most))
