"""The work before any sampling: the orbitals, the starts, their fits, and the spin function."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from sannbf_hpc.ansatz.linear_backflow import LinearBackflow, fit_linear_backflow
from sannbf_hpc.ansatz.orbital_tuning import tuning_rotation
from sannbf_hpc.ci.coupled_cluster import cluster_amplitudes
from sannbf_hpc.ci.energies import FEW_OPEN_SHELLS
from sannbf_hpc.ci.sizes import least_cluster_seconds
from sannbf_hpc.ci.survey import Survey, survey_roots, survey_states
from sannbf_hpc.errors import SannbfError
from sannbf_hpc.hamiltonian.active_space import ActiveSpace
from sannbf_hpc.hamiltonian.fock import Fock
from sannbf_hpc.hamiltonian.integrals import Hamiltonian
from sannbf_hpc.hamiltonian.irreps import irrep_weights
from sannbf_hpc.hamiltonian.mean_field import MeanField, in_representation
from sannbf_hpc.hamiltonian.mean_field_search import MeanFieldSearch
from sannbf_hpc.hamiltonian.orbitals import chain_order, localizing_rotation, rotated
from sannbf_hpc.hamiltonian.particle_hole import particle_hole_spaces
from sannbf_hpc.pieces import Allowance, Pieces, Task
from sannbf_hpc.settings.choices import AnsatzChoices, Choices, OrbitalChoices, SpinChoices
from sannbf_hpc.solver.values import Coupling, Prepared
from sannbf_hpc.spin.compression import compress, loss_of
from sannbf_hpc.spin.function import quadrature
from sannbf_hpc.starts.candidates import starts_of
from sannbf_hpc.starts.values import Starts

_WORTH_LOCALIZING = 1.03  # the gain in Σ (pp|pp): below it, the input's orbitals are local already
_CLEARLY_LOWER = 1e-3  # hartree
_CLUSTER_SHARE = 0.6  # of the time that is left, since the fit to its amplitudes takes nearly as long
_READING_UNITS = 0.85  # of the width. The others start at random, for what is not linear


def prepare(
    space: ActiveSpace, choices: OrbitalChoices, backend: str, carried: np.ndarray | None, pieces: Pieces
) -> Prepared:
    """Find the mean field, check it against a small CI, and choose the orbitals to sample in.

    Those of a nearby geometry, as the rotation `carried`, are kept for as long as they are as good as new ones.
    """
    hamiltonian = space.hamiltonian

    def searched(allowance: Allowance) -> tuple[MeanField, tuple[str, ...]]:
        search = MeanFieldSearch(hamiltonian, allowance)
        lowest = search.lowest()
        return lowest, tuple(_spin_hints(space, lowest, search.high_spin))

    def surveyed(allowance: Allowance) -> Survey:
        return survey_states(Fock(hamiltonian), mean_field, backend, choices.is_like_large, allowance)

    def with_orbitals(tasks: dict[str, Task], name: str, of_orbitals: Task) -> list:
        return pieces.made(tasks | {name: of_orbitals}) if choices.may_localize else [*pieces.made(tasks), None]

    (mean_field, hints), localizing = with_orbitals(
        {"mean field": searched}, "localization", lambda _: _localizing(hamiltonian, choices.is_chained, carried)
    )
    survey, rotation = with_orbitals(
        {"selected CI": surveyed}, "tuning", partial(_tuned, hamiltonian, mean_field, localizing)
    )
    space = replace(space, notes=(*space.notes, *hints, *survey.notes))
    is_cut_short = pieces.is_cut_short("mean field", "selected CI")
    prepared = Prepared(space, mean_field, survey.start, survey.energies, None, survey.warnings, is_cut_short)
    return prepared if rotation is None else pieces.agreed(lambda: _in_orbitals(prepared, rotation))


def _spin_hints(space: ActiveSpace, own: MeanField, by_spin: list[MeanField]) -> Iterator[str]:
    lowest = min(by_spin[1:], key=lambda field: field.energy, default=own)
    if space.spin_is_assumed and lowest.energy < own.energy - _CLEARLY_LOWER:
        spin = lowest.alpha.shape[1] - lowest.beta.shape[1]
        yield (
            f"No spin was set, so this is 2S = {space.hamiltonian.sector.spin}, but the mean field lies "
            f"{1e3 * (own.energy - lowest.energy):.0f} mHa lower at 2S = {spin}. The ground state may have a higher "
            f"spin: try `system.spin` = {spin}, or `sannbf ladder`."
        )


def _localizing(hamiltonian: Hamiltonian, is_chained: bool, carried: np.ndarray | None) -> np.ndarray | None:
    """Return the rotation to local orbitals, or None where the input's are local already."""
    localizing = localizing_rotation(hamiltonian)
    local = rotated(hamiltonian, localizing)
    if local.coulomb.trace() <= _WORTH_LOCALIZING * hamiltonian.coulomb.trace():
        return None
    if (
        carried is not None
        and local.coulomb.trace() <= _WORTH_LOCALIZING * rotated(hamiltonian, carried).coulomb.trace()
    ):
        return carried
    return localizing[:, chain_order(local)] if is_chained else localizing


def _tuned(
    hamiltonian: Hamiltonian, mean_field: MeanField, localizing: np.ndarray | None, allowance: Allowance
) -> np.ndarray | None:
    """Return the whole rotation, to local orbitals and on to tuned ones. None keeps the input's."""
    determinant = mean_field.broken_symmetry or mean_field
    if localizing is None:
        return tuning_rotation(hamiltonian, determinant, allowance)
    tuning = tuning_rotation(rotated(hamiltonian, localizing), determinant.rotated(localizing), allowance)
    return localizing if tuning is None else localizing @ tuning


def _in_orbitals(prepared: Prepared, rotation: np.ndarray) -> Prepared:
    """In local orbitals every configuration has weight, so walkers go where the state lacks correlation."""
    space = prepared.space
    irrep = None
    if space.symmetry is not None:
        weights = irrep_weights(prepared.determinant, space.symmetry.labels)
        irrep = space.symmetry.names[int(np.argmax(weights))] if weights.max() > 0.9 else None
    space = replace(
        space,
        hamiltonian=rotated(space.hamiltonian, rotation),
        rotation=rotation,
        coefficients=None if space.coefficients is None else space.coefficients @ rotation,
        symmetry=None,
        notes=(*space.notes, "The solver sampled in localized orbitals. Observables are in those of the input."),
    )
    start = prepared.start and prepared.start.rotated(rotation)
    return replace(
        prepared, space=space, mean_field=prepared.mean_field.rotated(rotation), start=start, start_irrep=irrep
    )


def find_starts(prepared: Prepared, choices: Choices, backend: str, pieces: Pieces) -> Starts:
    """Return the starts of a race, or none where the selected CI or the mean fields leave no doubt."""
    if is_checked_by_ci(prepared):
        return Starts()
    hamiltonian = prepared.space.hamiltonian
    field = prepared.mean_field
    lowest = [own for own in (field.broken_symmetry if choices.spin.may_flip else None, field) if own is not None]
    others = [prepared.start] if prepared.start else []

    def of_other_states(allowance: Allowance) -> tuple[MeanField, ...]:
        given = Fock(hamiltonian), field, backend, choices.ansatz.starts, choices.orbitals.is_like_large
        return tuple(root.start for root in survey_roots(*given, allowance))

    if prepared.ci_warnings:
        others += pieces.made({"selected CI": of_other_states})[0]
    return starts_of(hamiltonian, lowest, others, choices.ansatz, pieces)._replace(is_cut_short=pieces.is_cut_short())


def fit_to_coupled_cluster(
    prepared: Prepared, coupling: Coupling | None, choices: AnsatzChoices, allowance: Allowance
) -> LinearBackflow | None:
    """Return the backflow that makes the doubles of the starting determinant, if coupled cluster gives any."""
    electrons = prepared.space.hamiltonian, prepared.coupled_determinant(coupling)
    hamiltonian, determinant = in_representation(choices.representation, *electrons)
    spaces = particle_hole_spaces(hamiltonian, determinant)
    part = allowance.part(_CLUSTER_SHARE)
    amplitudes = spaces and cluster_amplitudes(hamiltonian, spaces, part)
    sites = max(int(_READING_UNITS * choices.hidden), 1)
    fit = fit_linear_backflow(spaces, amplitudes, sites, allowance) if spaces and amplitudes else None
    allowance.has_cut |= part.has_cut
    return fit


def seconds_for_fit(orbitals: int) -> float:
    """Return the time to keep for one fit to coupled cluster: the least with which it is begun, and a margin."""
    return 1.2 * least_cluster_seconds(orbitals) / _CLUSTER_SHARE


def is_checked_by_ci(prepared: Prepared) -> bool:
    """Whether the selected CI has had all the states of the open shells, and could order them."""
    field = prepared.mean_field.broken_symmetry or prepared.mean_field
    return prepared.ci is not None and not prepared.ci_warnings and field.open_shells <= FEW_OPEN_SHELLS


def flips_of(prepared: Prepared) -> int:
    """By how much the S_z of the starting determinant lies below S."""
    start = prepared.determinant
    if start.broken_symmetry is None:
        return 0
    return start.alpha.shape[1] - start.broken_symmetry.alpha.shape[1]


def couple(choices: SpinChoices, flips: int) -> Coupling:
    """The spin function that the choices ask for.

    Raises:
        SannbfError: A fit did not reach its threshold.
    """
    path = choices.path
    if flips:
        return Coupling(quadrature(path.count("+"), path.count("-"), flips=flips), None, flips, 0.0)
    if choices.method == "quadrature":
        function = quadrature(path.count("+"), path.count("-"))
    else:
        function = compress(path, choices.threshold)
    loss = loss_of(function, path)
    if choices.method == "als" and loss > 1.01 * choices.threshold:
        raise SannbfError(
            f"The spin function reached a loss of {loss:.1e} with {function.terms} terms, not {choices.threshold:g}. "
            "Raise `spin_function.threshold`, or choose a `spin_function.path` with fewer turns."
        )
    return Coupling(function, path, 0, loss)
