"""Rough unrestricted CCSD amplitudes, from PySCF. They serve as a start, and never as an energy."""

from typing import NamedTuple

import numpy as np

from sannbf_hpc.hamiltonian.integrals import Hamiltonian
from sannbf_hpc.hamiltonian.particle_hole import ParticleHoleSpace

#: Beyond so many orbitals its integrals take several GB.
MOST_CLUSTER_ORBITALS = 96
_ITERATIONS = 15


class ClusterAmplitudes(NamedTuple):
    """`singles` [i, a] for α and β. `doubles` [i, a, j, b], of i → a and j → b, for αα, αβ and ββ."""

    singles: tuple[np.ndarray, ...]
    doubles: tuple[np.ndarray, ...]
    correlation_energy: float


def cluster_amplitudes(hamiltonian: Hamiltonian, spaces: list[ParticleHoleSpace]) -> ClusterAmplitudes | None:
    """They need not have converged. None where the iteration has run away."""
    from pyscf import ao2mo, gto, lib, scf
    from pyscf.cc.uccsd import UCCSD

    size = hamiltonian.sector.orbitals
    counts = [space.occupied.shape[1] for space in spaces]
    molecule = gto.M(verbose=0, parse_arg=False)
    molecule.nelec = counts
    molecule.incore_anyway = True
    with lib.temporary_env(scf.hf, MUTE_CHKFILE=True):
        field = scf.uhf.UHF(molecule)
    field.get_hcore = lambda *_: hamiltonian.one_body
    field.get_ovlp = lambda *_: np.eye(size)
    field._eri = ao2mo.restore(8, hamiltonian.two_body, size)
    field.mo_coeff = [np.hstack([space.occupied, space.virtual]) for space in spaces]
    field.mo_occ = [(np.arange(size) < count).astype(float) for count in counts]

    cluster = UCCSD(field).set(conv_tol=1e-4, conv_tol_normt=3e-3, max_cycle=_ITERATIONS, incore_complete=True)
    try:
        with lib.with_omp_threads(1), np.errstate(all="ignore"):  # on one thread it gives the same bits each time
            energy, singles, doubles = cluster.kernel()
    except (np.linalg.LinAlgError, ValueError):
        return None
    if not all(np.abs(own).max() < 1 for own in (*singles, *doubles)):
        return None
    return ClusterAmplitudes(tuple(singles), tuple(own.transpose(0, 2, 1, 3) for own in doubles), float(energy))
