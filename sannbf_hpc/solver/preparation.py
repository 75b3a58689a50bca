"""The work before any sampling: the orbitals, the start, and the spin function. Rank 0 does it."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from sannbf_hpc.ansatz.orbital_tuning import tuning_rotation
from sannbf_hpc.ci.energies import FEW_OPEN_SHELLS
from sannbf_hpc.ci.survey import survey_roots, survey_states
from sannbf_hpc.errors import SannbfError
from sannbf_hpc.hamiltonian.active_space import ActiveSpace
from sannbf_hpc.hamiltonian.fock import Fock
from sannbf_hpc.hamiltonian.integrals import Hamiltonian
from sannbf_hpc.hamiltonian.irreps import irrep_weights
from sannbf_hpc.hamiltonian.mean_field import MeanField
from sannbf_hpc.hamiltonian.mean_field_search import MeanFieldSearch
from sannbf_hpc.hamiltonian.orbitals import chain_order, localizing_rotation, rotated
from sannbf_hpc.settings.choices import Choices, OrbitalChoices, SpinChoices
from sannbf_hpc.solver.values import Coupling, Prepared
from sannbf_hpc.spin.compression import compress, loss_of
from sannbf_hpc.spin.function import quadrature
from sannbf_hpc.starts.candidates import starts_of
from sannbf_hpc.starts.values import Starts

_WORTH_LOCALIZING = 1.03  # the gain in Σ (pp|pp): below it, the input's orbitals are local already
_CLEARLY_LOWER = 1e-3  # hartree


def prepare(
    space: ActiveSpace, choices: OrbitalChoices, backend: str = "numba", carried: np.ndarray | None = None
) -> Prepared:
    """Find the mean field, check it against a small CI, and choose the orbitals to sample in.

    Those of a nearby geometry, as the rotation `carried`, are kept for as long as they are as good as new ones.
    """
    search = MeanFieldSearch(space.hamiltonian)
    mean_field = search.lowest()
    survey = survey_states(search.fock_of, mean_field, backend, choices.is_like_large)
    notes = (*space.notes, *_spin_hints(space, mean_field, search.high_spin), *survey.notes)
    prepared = Prepared(replace(space, notes=notes), mean_field, survey.start, survey.energies, None, survey.warnings)
    return _localized(prepared, choices.is_chained, carried) if choices.may_localize else prepared


def _spin_hints(space: ActiveSpace, own: MeanField, by_spin: list[MeanField]) -> Iterator[str]:
    lowest = min(by_spin[1:], key=lambda field: field.energy, default=own)
    if space.spin_is_assumed and lowest.energy < own.energy - _CLEARLY_LOWER:
        spin = lowest.alpha.shape[1] - lowest.beta.shape[1]
        yield (
            f"No spin was set, so this is 2S = {space.hamiltonian.sector.spin}, but the mean field lies "
            f"{1e3 * (own.energy - lowest.energy):.0f} mHa lower at 2S = {spin}. The ground state may have a higher "
            f"spin: try `system.spin` = {spin}, or `sannbf ladder`."
        )


def _sampling_rotation(hamiltonian: Hamiltonian, determinant: MeanField, is_chained: bool) -> np.ndarray | None:
    """To local orbitals, and on to tuned ones. None keeps the input's."""
    localizing = localizing_rotation(hamiltonian)
    local = rotated(hamiltonian, localizing)
    if local.coulomb.trace() <= _WORTH_LOCALIZING * hamiltonian.coulomb.trace():
        return tuning_rotation(hamiltonian, determinant)
    if is_chained:
        localizing = localizing[:, chain_order(local)]
        local = rotated(hamiltonian, localizing)
    return _tuned(local, determinant, localizing)


def _tuned(local: Hamiltonian, determinant: MeanField, localizing: np.ndarray) -> np.ndarray:
    tuning = tuning_rotation(local, determinant.rotated(localizing))
    return localizing if tuning is None else localizing @ tuning


def _localized(prepared: Prepared, is_chained: bool, carried: np.ndarray | None) -> Prepared:
    """In local orbitals every configuration has weight, so walkers go where the state lacks correlation."""
    space = prepared.space
    determinant = prepared.mean_field.broken_symmetry or prepared.mean_field
    rotation = _sampling_rotation(space.hamiltonian, determinant, is_chained)
    if rotation is None:
        return prepared
    if carried is not None:
        own, local = (rotated(space.hamiltonian, each) for each in (rotation, carried))
        if own.coulomb.trace() <= _WORTH_LOCALIZING * local.coulomb.trace():
            rotation = _tuned(local, determinant, carried)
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
    return Prepared(space, prepared.mean_field.rotated(rotation), start, prepared.ci, irrep, prepared.ci_warnings)


def find_starts(prepared: Prepared, choices: Choices, backend: str, poll: Callable[[], None]) -> Starts:
    """Return the starts of a race, or none where the selected CI or the mean fields leave no doubt."""
    if is_checked_by_ci(prepared):
        return Starts()
    hamiltonian = prepared.space.hamiltonian
    field = prepared.mean_field
    lowest = [own for own in (field.broken_symmetry if choices.spin.may_flip else None, field) if own is not None]
    others = [prepared.start] if prepared.start else []
    if prepared.ci_warnings:
        roots = survey_roots(Fock(hamiltonian), field, backend, choices.ansatz.starts, choices.orbitals.is_like_large)
        others += [root.start for root in roots]
    return starts_of(hamiltonian, lowest, others, choices.ansatz, poll)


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
