"""Small systems that need no file."""

from typing import Any

import numpy as np

from sannbf_hpc.hamiltonian.active_space import ActiveSpace
from sannbf_hpc.hamiltonian.arrays import hamiltonian_from_arrays
from sannbf_hpc.hamiltonian.integrals import Hamiltonian
from sannbf_hpc.hamiltonian.mean_field import MeanField
from sannbf_hpc.parallel import World
from sannbf_hpc.settings.files import settings_without_system
from sannbf_hpc.solver.defaults import resolved_stages
from sannbf_hpc.solver.driver import Driver
from sannbf_hpc.solver.memory import Hardware
from sannbf_hpc.solver.problem import Problem
from sannbf_hpc.solver.stage import Inputs
from sannbf_hpc.solver.stages import Couple, Prepare, stages_of
from sannbf_hpc.solver.values import Prepared


def hubbard_ring(sites: int, electrons: int) -> Hamiltonian:
    """With U = 4t."""
    hopping = -np.roll(np.eye(sites), 1, axis=0)
    repulsion = np.zeros((sites,) * 4)
    np.fill_diagonal(repulsion, 4.0)
    return hamiltonian_from_arrays(hopping + hopping.T, repulsion, electrons, None, 0.0)


def dense_hamiltonian(orbitals: int, electrons: int, spin: int) -> Hamiltonian:
    """Random, so that no element of H vanishes."""
    random = np.random.default_rng(0)
    one_body = random.normal(size=(orbitals, orbitals))
    factors = random.normal(size=(orbitals * (orbitals + 1) // 2, 3))
    return hamiltonian_from_arrays(one_body + one_body.T, factors @ factors.T / 6, electrons, spin, 0.0)


def driver_of(world: World, hardware: Hardware, hamiltonian: Hamiltonian, keys: dict[str, Any]) -> Driver:
    """It starts from the lowest orbitals of the one-body part, with no search."""
    settings = settings_without_system({"ansatz.starts": 1, **keys})
    sector = hamiltonian.sector
    orbitals = np.linalg.eigh(hamiltonian.one_body)[1]
    start = MeanField(0.0, orbitals[:, : sector.n_alpha], orbitals[:, : sector.n_beta])
    stages = stages_of(settings, resolved_stages(settings, sector))
    return Driver(world, stages, Inputs(lambda: Prepared(ActiveSpace(hamiltonian), start)), hardware)


def problem_on(world: World, hardware: Hardware, hamiltonian: Hamiltonian, keys: dict[str, Any]) -> Problem:
    driver = driver_of(world, hardware, hamiltonian, keys)
    driver.solve([*driver.of_kind(Prepare), *driver.of_kind(Couple)])
    return driver.problem(driver.stages[-1])
