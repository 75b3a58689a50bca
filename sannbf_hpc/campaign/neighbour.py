"""What a finished run of a series hands to the next: its orbitals and its network."""

from sannbf_hpc.campaign.plan import stored_plan
from sannbf_hpc.hamiltonian.carrying import Placed, matching
from sannbf_hpc.hamiltonian.molecule import Molecule
from sannbf_hpc.solver.memory import shape_of
from sannbf_hpc.solver.preparing_stages import Couple
from sannbf_hpc.solver.stages import Optimize
from sannbf_hpc.solver.values import Neighbour
from sannbf_hpc.store.files import read_record
from sannbf_hpc.store.folder import RunFolder
from sannbf_hpc.store.records import coupling_from, prepared_from


def sampled_orbitals(folder: RunFolder) -> Placed | None:
    """Return those of a molecule's run, and None for bare integrals."""
    plan = stored_plan(folder)
    coefficients = prepared_from(read_record(plan["integrals"].output(folder))).space.coefficients
    return None if coefficients is None else Placed(Molecule(plan.settings.system).mole, coefficients)


def neighbour_in(folder: RunFolder, own: RunFolder) -> Neighbour | None:
    """Return for the `own` run the network after the first optimization, which is the stage that it may start."""
    from sannbf_hpc.store.checkpoints import training_from

    before, now = sampled_orbitals(folder), sampled_orbitals(own)
    if before is None or now is None or before.orbitals.shape != now.orbitals.shape:
        return None
    plan = stored_plan(folder)
    stage = plan.of_kind(Optimize)[0]
    flips = next((coupling_from(read_record(spin.output(folder))).flips for spin in plan.of_kind(Couple)), 0)
    progress = training_from(read_record(stage.output(folder))).progress
    return Neighbour(shape_of(stage.choices.ansatz, plan.electrons), flips, progress, *matching(before, now))
