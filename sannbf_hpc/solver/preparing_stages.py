"""The stages that come before the first step and sample nothing. As in `stages.py`, each imports its work late."""

from functools import partial
from typing import TYPE_CHECKING, Any

from sannbf_hpc.hamiltonian.active_space import ActiveSpace
from sannbf_hpc.hamiltonian.carrying import Placed, rotation_towards
from sannbf_hpc.settings import Settings
from sannbf_hpc.settings.keys import Role
from sannbf_hpc.solver.listener import Saved
from sannbf_hpc.solver.memory import room_for_pieces
from sannbf_hpc.solver.sharing import SharedPieces
from sannbf_hpc.solver.stage import InputLabels, Stage, StageRunner
from sannbf_hpc.solver.values import Coupling, Prepared
from sannbf_hpc.starts.values import Starts

if TYPE_CHECKING:
    import numpy as np

    from sannbf_hpc.ansatz.linear_backflow import LinearBackflow


class InPieces(Stage):
    """One before the first step, whose work the ranks share, and which is saved piece by piece."""

    if_too_long = "One piece of its work has not ended in two jobs running. Raise the wall time."

    def perform(self, driver: StageRunner) -> None:
        world = driver.world
        room = room_for_pieces(driver.hardware, world.local_size)
        pieces = SharedPieces(world, driver.listener, self.name, self.choices.optimizer.seconds, room)
        value = self.made_of(pieces, driver)
        driver.listener.save(self.name, Saved(value, True, pieces.seconds, world.size))

    def made_of(self, pieces: SharedPieces, driver: StageRunner) -> Any:
        raise NotImplementedError


class Prepare(InPieces):
    """The integrals, the mean field, the selected CI, and the orbitals to sample in."""

    kind = "integrals"
    file = "hamiltonian.h5"

    def depends_on(self, settings: Settings, inputs: InputLabels) -> Any:
        orbitals = self.choices.orbitals
        words = ["localized in a chain" if orbitals.is_chained else "localized"] if orbitals.may_localize else []
        words += ["like a large space"] if orbitals.is_like_large else []
        return [inputs.system, *words] if words else inputs.system

    def made_of(self, pieces: SharedPieces, driver: StageRunner) -> Prepared:
        from sannbf_hpc.solver.preparation import prepare

        warm = driver.inputs.warm
        space = self._space(pieces, driver)
        if isinstance(space, Prepared):
            prepared = space
        elif warm is not None:
            prepared = pieces.agreed(lambda: warm.prepared_for(space))
        else:
            pieces.belong_to(space.hamiltonian)
            carried = pieces.agreed(lambda: _carried_orbitals(driver, space))
            prepared = prepare(space, self.choices.orbitals, driver.hardware.cpu_backend, carried, pieces)
        driver.listener.note(f"Mean field: {prepared.mean_field.energy:.6f}")
        return prepared

    def _space(self, pieces: SharedPieces, driver: StageRunner) -> ActiveSpace | Prepared:
        if not self.needs:
            return pieces.made({"integrals": lambda _: driver.inputs.space()})[0]
        from sannbf_hpc.solver.casscf import space_after  # only then is PySCF imported

        return space_after(driver.value(self.needs[0]))


def _carried_orbitals(driver: StageRunner, space: ActiveSpace) -> "np.ndarray | None":
    """Return the rotation to the orbitals that the point before was sampled in, in a scan."""
    before = driver.inputs.neighbours_orbitals()
    if before is None or space.coefficients is None:
        return None
    return rotation_towards(before, Placed(driver.inputs.molecule().mole, space.coefficients))


class FindStarts(InPieces):
    """The starts that are worth a race, where the lowest state is in doubt."""

    kind = "starts"
    file = "starts.h5"

    def depends_on(self, settings: Settings, inputs: InputLabels) -> Any:
        ansatz = self.choices.ansatz
        sizes = ansatz.starts, ansatz.sets, ansatz.most_sets
        return [*sizes, ansatz.representation, ansatz.network, ansatz.may_project, self.choices.spin.may_flip]

    def made_of(self, pieces: SharedPieces, driver: StageRunner) -> Starts:
        from sannbf_hpc.solver.preparation import find_starts, seconds_for_fit

        if driver.inputs.warm is not None:
            return Starts()
        prepared: Prepared = driver.value(Prepare.kind)
        hamiltonian = prepared.space.hamiltonian
        pieces.belong_to(hamiltonian)
        if self.choices.ansatz.is_start_correlated:
            # In a large system the fit gains hundreds of mHa, and a better choice among the starts a few.
            pieces.leave_time_for(self.choices.ansatz.starts, seconds_for_fit(hamiltonian.sector.orbitals))
        starts = find_starts(prepared, self.choices, driver.hardware.cpu_backend, pieces)
        if starts.ranked:
            energies = ", ".join(f"{start.energy:.5f}" for start in starts.ranked)
            driver.listener.note(f"The lowest state is in doubt. Starts, by {starts.ranked[0].method}: {energies}")
        return starts


class Couple(Stage):
    """The spin function."""

    kind = "spin"
    file = "spin.h5"

    def depends_on(self, settings: Settings, inputs: InputLabels) -> Any:
        return [self.choices.spin.path, settings.chosen(Role.SPIN_FUNCTION)]

    def made(self, driver: StageRunner) -> Coupling | None:
        from sannbf_hpc.solver.preparation import couple, flips_of

        if driver.inputs.warm is not None:
            return driver.inputs.warm.coupling
        flips = flips_of(driver.prepared(0)) if self.needs else 0

        def work() -> Coupling:
            with driver.listener.abandoning():
                return couple(self.choices.spin, flips)

        return driver.world.on_rank_zero(work)


class FitStarts(InPieces):
    """The fit to coupled cluster of each start that is trained, and is a determinant.

    If the time runs out after the first, its value ends with the last whole one, and later starts stay out of the race.
    """

    kind = "fit"
    file = "fits.h5"
    is_in_later_labels = False

    def depends_on(self, settings: Settings, inputs: InputLabels) -> Any:
        return [self.choices.ansatz.hidden, self.choices.ansatz.representation]

    def made_of(self, pieces: SharedPieces, driver: StageRunner) -> "tuple[LinearBackflow | None, ...]":
        from sannbf_hpc.solver.preparation import fit_to_coupled_cluster

        starts: Starts = driver.value(FindStarts.kind) if FindStarts.kind in self.needs else Starts()
        count = max(starts.entrants, 1)
        if driver.inputs.warm is not None or any(start.sets is not None for start in starts.ranked):
            return (None,) * count
        pieces.belong_to(driver.prepared(0).space.hamiltonian)
        given = driver.value(Couple.kind), self.choices.ansatz
        tasks = {f"start {n + 1}": partial(fit_to_coupled_cluster, driver.prepared(n), *given) for n in range(count)}
        fits = pieces.made(tasks)
        if fits[0] is None and pieces.is_cut_short("start 1"):
            driver.listener.note("The budget leaves no time for a fit to coupled cluster, so the start is far higher")
            return (None,) * count  # a start without its fit would lose the race for that alone
        return tuple(fits[: max(pieces.whole_in_a_row(tasks), 1)])
