"""Small systems, random states, and plain references that share no code with the kernels."""

import itertools
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import torch
from click.testing import CliRunner
from pyscf import ao2mo, fci
from pyscf.tools import fcidump

from sannbf_hpc.ansatz.shape import split_blocks
from sannbf_hpc.ansatz.state import State
from sannbf_hpc.cli import commands
from sannbf_hpc.estimators.local_energy import DrawPlan
from sannbf_hpc.hamiltonian.active_space import ActiveSpace
from sannbf_hpc.hamiltonian.arrays import hamiltonian_from_arrays
from sannbf_hpc.hamiltonian.mean_field import MeanField
from sannbf_hpc.hamiltonian.mean_field_search import lowest_mean_field
from sannbf_hpc.hamiltonian.sources import open_source
from sannbf_hpc.kernels import make_kernels
from sannbf_hpc.kernels.bits import pack, unpack
from sannbf_hpc.optimize.progress import Progress
from sannbf_hpc.optimize.safeguards import Fallback, finite_step
from sannbf_hpc.parallel import World
from sannbf_hpc.settings import System
from sannbf_hpc.settings.files import settings_without_system
from sannbf_hpc.solver.defaults import resolved
from sannbf_hpc.solver.estimation import Subject
from sannbf_hpc.solver.memory import Hardware
from sannbf_hpc.solver.parts import first_state, sampler_of
from sannbf_hpc.solver.preparation import couple, flips_of
from sannbf_hpc.solver.problem import Machine, Problem
from sannbf_hpc.solver.values import Prepared, Training

CPU = torch.device("cpu")
ROOT = Path(__file__).parent.parent
MPIEXEC = str(Path(sys.executable).with_name("mpiexec"))
SANNBF = [sys.executable, "-m", "sannbf_hpc"]
#: (K, α, β): empty, full, one orbital, one particle, no β, and sizes around the ends of words and vectors.
AWKWARD = [(3, 0, 0), (3, 3, 3), (1, 1, 0), (5, 1, 0), (6, 4, 0), (4, 4, 1), (6, 3, 3), (7, 4, 1)]
AWKWARD += [(17, 9, 9), (32, 2, 2), (33, 3, 2), (64, 2, 1), (65, 2, 2)]


def chain_atoms(count, spacing=1.0):
    return "; ".join(f"H 0 0 {spacing * atom}" for atom in range(count))


def chain(count, spacing=1.0, **keys):
    return open_source(System(atoms=chain_atoms(count, spacing), **keys)).build().hamiltonian


def random_hamiltonian(orbitals, n_alpha, n_beta, seed=0):
    random = np.random.default_rng(seed)
    one, factors = random.normal(size=(orbitals, orbitals)), random.normal(size=(orbitals * (orbitals + 1) // 2, 3))
    return hamiltonian_from_arrays(one + one.T, factors @ factors.T / 6, n_alpha + n_beta, n_alpha - n_beta, 0.7)


def hubbard_ring(sites, electrons, repulsion=6.0):
    bonds, two_body = np.roll(np.eye(sites), 1, axis=0), np.zeros((sites,) * 4)
    np.fill_diagonal(two_body, repulsion)
    return hamiltonian_from_arrays(-bonds - bonds.T, two_body, electrons, electrons % 2, 0.0)


def write_fcidump(path, hamiltonian):
    sector = hamiltonian.sector
    integrals = hamiltonian.one_body, hamiltonian.two_body
    fcidump.from_integrals(
        str(path), *integrals, sector.orbitals, sector.particles, hamiltonian.core_energy, sector.spin
    )
    return path


def two_ions(left, right, spin):
    """Half-filled shells under Hund's rule, with a crystal field, coupled antiferromagnetically by hopping."""
    size, random = left + right, np.random.default_rng(0)
    one, two = np.diag(np.r_[0.06 * np.arange(left), 0.06 * np.arange(right)]), np.zeros((size,) * 4)
    one[:left, left:] = 0.02 * random.normal(size=(left, right))
    one[left:, :left] = one[:left, left:].T
    for shell in (range(left), range(left, size)):
        for p, q in itertools.product(shell, shell):
            two[p, q, p, q] = two[p, q, q, p] = 0.04
            two[p, p, q, q] = 0.6 if p == q else 0.52
        one[shell, shell] -= 0.5 * len(shell)
    return hamiltonian_from_arrays(one, two, size, spin, 0.0)


def problem_of(hamiltonian, world=None, device=CPU, mps=None, rotation=None, **keys):
    """Keys are campaign keys with __ for the dot."""
    given = {"ansatz.hidden": 8, "ansatz.precision": "float64"} | {k.replace("__", "."): v for k, v in keys.items()}
    settings, sector = settings_without_system(given), hamiltonian.sector
    choices, backend = resolved(settings, sector), settings.ansatz.backend or "numba"
    identity = np.eye(sector.orbitals)
    first = MeanField(0.0, identity[:, : sector.n_alpha], identity[:, : sector.n_beta])
    mean_field = lowest_mean_field(hamiltonian) if sector.orbitals <= 10 else first
    prepared = Prepared(ActiveSpace(hamiltonian, rotation), mean_field)
    coupling = couple(choices.spin, flips_of(prepared) if choices.spin.may_flip else 0)
    machine = Machine(world or World(), Hardware(), backend, make_kernels(backend, device, 1, 2**26))
    return Problem(machine, choices, prepared, coupling, mps)


def random_state(problem, scale=0.1, seed=0):
    """The mean field with enough noise that every configuration matters."""
    start = first_state(problem).parameters
    return problem.ansatz.state(start + scale * start.new_tensor(np.random.default_rng(seed).normal(size=len(start))))


def without_backflow(problem, orbitals=None):
    """The starting determinant alone, or the one of these orbitals."""
    state = first_state(problem)
    parameters = state.parameters.clone()
    output_layer = split_blocks(state.shape, parameters)[-1]
    output_layer[:-1] = 0
    if orbitals is not None:
        output_layer[-1] = torch.tensor(orbitals.ravel())
    return state.with_parameters(parameters)


def subject_of(problem, state, walkers=None):
    """As if a training had ended there, with ten draws and half the control variate."""
    walkers = walkers or sampler_of(problem).start(state, problem.stream("start"))
    values = state.parameters, state.parameters, state.parameters[None]
    progress = Progress(0, state.shape.hidden, *values, walkers, DrawPlan(10, control=0.5))
    return Subject.trained(problem, Training(progress, [], Fallback.at(progress), ""))


def stepped(optimization, progress, world=None):
    return finite_step(world or World(), optimization, progress)


def electron_counts(sector):
    return sector.n_alpha, sector.n_beta


def pyscf_space(sector):
    """Every configuration, in the order of PySCF's CI vector."""
    strings = [torch.tensor(fci.cistring.make_strings(range(sector.orbitals), n)) for n in electron_counts(sector)]
    return torch.cartesian_prod(*strings).view(-1, 2, 1)


def values_of(amplitudes):
    return (amplitudes.sign * amplitudes.log.exp()).cpu().numpy()


def ci_vector(state, sector, of_holes=False):
    """The normalized state as PySCF's CI vector of the electrons."""
    space, phase = pyscf_space(sector), 1
    if of_holes:
        holes = ~unpack(space, sector.orbitals).flip(1)
        space, phase = pack(holes), (-1.0) ** (holes.sum(dim=1) @ torch.arange(sector.orbitals)).numpy()
    device = state.kernels.device if isinstance(state, State) else CPU  # that of a run may be a GPU
    vector = phase * values_of(state.amplitudes(space.to(device)))
    return (vector / np.linalg.norm(vector)).reshape(fci.cistring.num_strings(sector.orbitals, sector.n_alpha), -1)


def apply_hamiltonian(hamiltonian, vector):
    size, counts = hamiltonian.sector.orbitals, electron_counts(hamiltonian.sector)
    absorbed = fci.direct_spin1.absorb_h1e(hamiltonian.one_body, hamiltonian.two_body, size, counts, 0.5)
    return np.asarray(fci.direct_spin1.contract_2e(absorbed, vector, size, counts)) + hamiltonian.core_energy * vector


def energy_of(hamiltonian, vector):
    return float(np.vdot(vector, apply_hamiltonian(hamiltonian, vector)))


def ground_state(hamiltonian):
    """The lowest state whose total spin is the sector's, by PySCF."""
    sector = hamiltonian.sector
    solver = fci.addons.fix_spin(fci.direct_spin1.FCI(), 1.0, sector.spin_squared)
    solver.conv_tol, solver.max_cycle = 1e-13, 500
    _, vector = solver.kernel(hamiltonian.one_body, hamiltonian.two_body, sector.orbitals, electron_counts(sector))
    return energy_of(hamiltonian, np.asarray(vector)), np.asarray(vector)


def full_two_body(hamiltonian):
    return ao2mo.restore(1, hamiltonian.two_body, hamiltonian.sector.orbitals)


def plain_amplitudes(state, parameters, configurations):
    """The paper's equations as they stand: embedding, layers, and R determinants of size N; and what we add."""
    shape, sector, spin = state.shape, state.shape.sector, state.form.spin
    *parts, jastrow = parameters.split([*(a * b for a, b in shape.blocks), shape.jastrow_size])
    blocks = [part.view(block) for part, block in zip(parts, shape.blocks, strict=True)]
    activation = torch.tanh if shape.activation == "tanh" else torch.nn.functional.silu
    embedding = blocks.pop(0).view(3, 3) if shape.spin_adapted else None
    values = []
    for occupied in unpack(configurations, sector.orbitals):
        x = 2.0 * occupied.flatten().double() - 1 if embedding is None else embedding[occupied.sum(dim=0)].flatten()
        for layer in blocks[:-1]:
            x = activation(x @ layer[:-1] + layer[-1])
        total = 0
        by_set, *of_pairs = (x @ blocks[-1][:-1] + blocks[-1][-1]).view(1 + shape.pair_rows, *state.form.shape)
        for added in of_pairs:
            by_set = by_set + (occupied[0] & occupied[1])[:, None] * added
        for orbitals in by_set:
            spin_orbitals = orbitals.repeat(2, 1) if shape.spin_adapted else orbitals
            for coefficient, spinors in zip(spin.coefficients, torch.tensor(spin.spinors), strict=True):
                matrix = spin_orbitals * spinors.T.repeat_interleave(sector.orbitals, dim=0)
                total = total + coefficient * torch.linalg.det(matrix[occupied.flatten()])
        if shape.jastrow:
            levels, matrix = occupied.sum(dim=0).double(), jastrow.view(-1, sector.orbitals)
            centre = torch.full_like(levels, sector.particles / sector.orbitals)
            exponents = [
                (own - centre) @ matrix[:-1] @ (own - centre) + matrix[-1] @ (own - centre)
                for own in (levels, 0 * levels)
            ]
            total = total * torch.exp(exponents[0] - exponents[1].detach())
        values.append(total)
    return torch.stack(values)


def write_campaign(path, atoms=6, text=""):
    path.write_text(f'{text}\n[system]\natoms = "{chain_atoms(atoms, 1.3)}"\n', encoding="utf-8")
    return path


def sannbf(*words, ranks=None, status=0, **options):
    """The real program, in a process of its own."""
    launcher = [] if ranks is None else [MPIEXEC, "-n", str(ranks)]
    done = subprocess.run(
        [*launcher, *SANNBF, *map(str, words)], capture_output=True, text=True, timeout=600, **options
    )
    assert done.returncode == status, done.stdout + done.stderr
    assert "Traceback" not in done.stderr
    return done


def here(*words, status=0):
    """The command in this process, which saves starting one."""
    done = CliRunner().invoke(commands, list(map(str, words)), catch_exceptions=False)
    assert done.exit_code == status, done.output
    return done


def require(*programs):
    missing = [name for name in programs if not shutil.which(name, path=os.environ["PATH"] + ":/usr/sbin")]
    if missing or os.geteuid():
        pytest.skip(f"needs root and {', '.join(programs)}")


def wait_for(condition, seconds=200):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)
    return found


def descendants(pid):
    children = [
        int(child) for task in Path(f"/proc/{pid}/task").glob("*/children") for child in task.read_text().split()
    ]
    return children + [later for child in children for later in descendants(child)]


def kill_tree(process):
    for pid in [process.pid, *descendants(process.pid)]:
        try:
            os.kill(pid, signal.SIGKILL)
        except ProcessLookupError:
            continue
    process.wait()
