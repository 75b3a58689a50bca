"""The stage that optimizes a molecule's orbitals, in rounds that each start from the stored ones."""

from dataclasses import replace
from functools import partial
from typing import Any

from threadpoolctl import threadpool_limits

from sannbf_hpc.ci.casscf_solver import ExactSolver
from sannbf_hpc.hamiltonian.active_space import ActiveSpace
from sannbf_hpc.hamiltonian.casscf import FixedDensities, optimized_orbitals
from sannbf_hpc.solver.listener import Pace, Saved, Status
from sannbf_hpc.solver.stage import Stage, StageRunner
from sannbf_hpc.solver.values import Casscf

_MOST_ROUNDS = 30
_ITERATIONS = 5  # macro iterations in a round
_EXACT_GAIN = 1e-7  # hartree: a round that changes the energy by less is the last
_SAMPLED_GAIN = 3e-5  # the noise of sampled density matrices lets the orbitals gain about 1e-5 for ever
_SHARE = 0.5  # of a time budget


def optimize_orbitals(driver: StageRunner, stage: Stage) -> None:
    """Make and save the stage. One that `samples` has the network's density matrices, and the other exact ones."""
    world = driver.world
    listener = driver.listener
    choices = stage.choices
    earlier: Saved[Casscf] | None = listener.load(stage.name)
    pace = Pace(earlier.seconds if earlier else 0.0)
    reached = earlier.value if earlier else world.on_rank_zero(lambda: _first(driver))
    while True:
        hamiltonian = reached.space.hamiltonian
        if stage.samples:
            solver: Any = FixedDensities(*driver.inputs.densities(hamiltonian, listener))
        else:
            solver = ExactSolver(hamiltonian.sector, choices.states)
        enough = _SAMPLED_GAIN if stage.samples else _EXACT_GAIN
        reached = world.on_rank_zero(partial(_next_round, driver, reached, solver, enough))
        listener.update(Status(stage.name, reached.rounds, None, None, True, {"energy": reached.energy}))
        is_late = listener.is_late(world, _SHARE * choices.optimizer.seconds)
        is_last = reached.is_converged or reached.rounds >= _MOST_ROUNDS or is_late
        listener.save(stage.name, Saved(reached, is_last, pace.seconds, world.size))
        if is_last:
            return
        listener.poll().obey(lambda: None)


def _first(driver: StageRunner) -> Casscf:
    with threadpool_limits(1):  # the same bits on any number of cores
        space = driver.inputs.space()
    assert isinstance(space, ActiveSpace)
    return Casscf(space)


def _next_round(driver: StageRunner, reached: Casscf, solver: Any, enough: float) -> Casscf:
    molecule = driver.inputs.molecule()
    space = reached.space
    with threadpool_limits(1):
        rotated = optimized_orbitals(molecule.orbitals_of(space), space.hamiltonian.sector, solver, _ITERATIONS)
        space = molecule.space_in(rotated.orbitals, space)
    is_converged = abs(rotated.gain) < enough or (rotated.is_converged and isinstance(solver, ExactSolver))
    return Casscf(space, reached.rounds + 1, rotated.energy, rotated.gain, is_converged)


def space_after(casscf: Casscf) -> ActiveSpace:
    """Return the optimized space, with what a result has to say of it."""
    space = casscf.space
    if casscf.is_converged:
        return replace(space, notes=(*space.notes, "The orbitals were optimized by CASSCF."))
    warning = (
        f"The CASSCF did not converge: the last of its {casscf.rounds} rounds gained {1e3 * casscf.gain:.2g} mHa. Give "
        "it more `optimizer.minutes`, or leave orbitals that are all but full or empty out of the active space."
    )
    return replace(space, warnings=(*space.warnings, warning))
