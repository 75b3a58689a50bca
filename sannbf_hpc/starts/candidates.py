"""The starts that are worth a race, ranked by a correlated energy."""

from collections.abc import Callable

from sannbf_hpc.ci.coupled_cluster import MOST_CLUSTER_ORBITALS
from sannbf_hpc.hamiltonian.integrals import Hamiltonian
from sannbf_hpc.hamiltonian.mean_field import MeanField
from sannbf_hpc.hamiltonian.mean_field_search import MeanFieldSearch
from sannbf_hpc.settings.choices import AnsatzChoices
from sannbf_hpc.starts.resonance import ResonanceSearch
from sannbf_hpc.starts.rivals import Rivals
from sannbf_hpc.starts.values import Start, Starts

_ALWAYS_VARIED = 16  # orbitals: sums of determinants take seconds to vary
_MOST_VARIED = 24  # and here a minute, which pays only where correlation is static
_STATIC = 0.08  # of the correlation energy: what the projection on the spin then gains
_WITHIN_REACH = 0.3  # of what the variation has gained on the mean field
_SAME_ENERGY = 1e-5  # hartree


def starts_of(
    hamiltonian: Hamiltonian,
    lowest: list[MeanField],
    others: list[MeanField],
    choices: AnsatzChoices,
    poll: Callable[[], None],
) -> Starts:
    """Return the starts of a race, or none if the first of the `lowest` is beyond doubt.

    Args:
        hamiltonian: The electrons'.
        lowest: The lowest mean field of each S_z that may serve, the usual one first.
        others: Determinants at S_z = S that a selected CI proposes.
        choices: They limit the starts, their sets and their symmetries.
        poll: Called now and then.
    """
    size = hamiltonian.sector.orbitals
    if size > MOST_CLUSTER_ORBITALS:
        return Starts()
    search = MeanFieldSearch(hamiltonian)
    families = [Rivals(search, field) for field in lowest]
    usual = families[0]
    if not (usual.close or others or usual.has_ions_in_doubt):
        return Starts()
    is_static = size <= _MOST_VARIED and usual.static_correlation > _STATIC * usual.correlation
    if choices.network != "perceptron" or not (size <= _ALWAYS_VARIED or is_static):
        return _by_coupled_cluster(usual, others, choices.starts, poll)

    def varied(family: Rivals) -> list[Start]:
        fields = [*family.solutions, *_alike_in_spin(others, family)]
        return ResonanceSearch(hamiltonian, fields, usual.correlation, choices, poll).starts()

    # The starts of a race share their spin function, and so their S_z.
    ranked = min(map(varied, families), key=lambda own: own[0].energy)
    reach = ranked[0].energy + _WITHIN_REACH * max(usual.lowest.energy - ranked[0].energy, usual.pair_energy)
    return _within(ranked, reach, choices.starts)


def _by_coupled_cluster(rivals: Rivals, others: list[MeanField], most: int, poll: Callable[[], None]) -> Starts:
    """Mean-field energies cannot rank spin isomers, which differ in how their electrons can spread."""
    fields = [rivals.lowest, *_alike_in_spin(others, rivals)]
    for field in rivals.close:
        if all(abs(field.energy - own.energy) > _SAME_ENERGY for own in fields):  # else a symmetry relates them
            fields.append(field)
    if len(fields) == 1:
        return Starts()
    starts = []
    for field in fields[: 2 * most]:
        energy = rivals.coupled_cluster if field is rivals.lowest else rivals.coupled_cluster_of(field)
        starts.append(Start(field, field.energy, "mean field") if energy is None else Start(field, energy, "CCSD"))
        poll()
    if any(start.method != "CCSD" for start in starts):  # it has failed, so it cannot judge the others either
        ranked = sorted(starts, key=lambda start: start.determinant.energy)
        return Starts(tuple(ranked), min(len(ranked), most))
    ranked = sorted(starts, key=lambda start: start.energy)
    return _within(ranked, ranked[0].energy + rivals.pair_energy, most)


def _alike_in_spin(fields: list[MeanField], family: Rivals) -> list[MeanField]:
    return [field for field in fields if field.alpha.shape == family.lowest.alpha.shape]


def _within(ranked: list[Start], energy: float, most: int) -> Starts:
    return Starts(tuple(ranked[: 2 * most]), min(sum(start.energy <= energy for start in ranked), most))
