"""Small systems that need no file."""

import itertools
from typing import Any

import numpy as np
import scipy.sparse.linalg

from sannbf_hpc.hamiltonian.active_space import ActiveSpace
from sannbf_hpc.hamiltonian.arrays import hamiltonian_from_arrays
from sannbf_hpc.hamiltonian.integrals import Hamiltonian
from sannbf_hpc.hamiltonian.mean_field import MeanField
from sannbf_hpc.parallel import World
from sannbf_hpc.settings.files import settings_without_system
from sannbf_hpc.solver.defaults import resolved_stages
from sannbf_hpc.solver.driver import Driver
from sannbf_hpc.solver.memory import Hardware
from sannbf_hpc.solver.preparing_stages import Couple, Prepare
from sannbf_hpc.solver.problem import Problem
from sannbf_hpc.solver.stage import Inputs
from sannbf_hpc.solver.stages import stages_of
from sannbf_hpc.solver.values import Prepared


def hubbard_ring(sites: int, electrons: int) -> Hamiltonian:
    """With U = 4t."""
    hopping = -np.roll(np.eye(sites), 1, axis=0)
    repulsion = np.zeros((sites,) * 4)
    np.fill_diagonal(repulsion, 4.0)
    return hamiltonian_from_arrays(hopping + hopping.T, repulsion, electrons, None, 0.0)


def hubbard_energy(lattice: Hamiltonian) -> float:
    """Return the exact lowest energy at S_z = 0, by code that shares nothing with the solver."""
    sites = lattice.sector.orbitals
    strings = list(itertools.combinations(range(sites), lattice.sector.n_alpha))
    hopping = scipy.sparse.lil_array((len(strings), len(strings)))
    for column, string in enumerate(strings):
        for place, source in enumerate(string):
            others = string[:place] + string[place + 1 :]
            for target in set(range(sites)) - set(others):
                moved = tuple(sorted((*others, target)))
                sign = (-1) ** (place + moved.index(target))
                hopping[strings.index(moved), column] += sign * lattice.one_body[target, source]
    occupations = np.array([np.isin(range(sites), string) for string in strings], float)
    repulsion = occupations * lattice.coulomb.diagonal() @ occupations.T
    matrix = scipy.sparse.kronsum(hopping, hopping) + scipy.sparse.diags_array(repulsion.ravel())
    return lattice.core_energy + float(scipy.sparse.linalg.eigsh(matrix, 1, which="SA")[0][0])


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
