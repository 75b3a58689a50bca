"""Rough unrestricted CCSD amplitudes, from PySCF. They serve as a start, and never as an energy."""

from typing import Any, NamedTuple

import numpy as np

from sannbf_hpc.ci.sizes import cluster_bytes, least_cluster_seconds
from sannbf_hpc.hamiltonian.integrals import Hamiltonian
from sannbf_hpc.hamiltonian.particle_hole import ParticleHoleSpace
from sannbf_hpc.pieces import UNLIMITED, Allowance

_ITERATIONS = 15


class ClusterAmplitudes(NamedTuple):
    """`singles` [i, a] for α and β. `doubles` [i, a, j, b], of i → a and j → b, for αα, αβ and ββ."""

    singles: tuple[np.ndarray, ...]
    doubles: tuple[np.ndarray, ...]
    correlation_energy: float


class _OutOfTime(Exception):
    """Carries the energy and the amplitudes out of PySCF's iteration."""


def cluster_amplitudes(
    hamiltonian: Hamiltonian, spaces: list[ParticleHoleSpace], allowance: Allowance = UNLIMITED
) -> ClusterAmplitudes | None:
    """They need not have converged. None where the iteration has run away, or the allowance has no room for it."""
    from pyscf import ao2mo, gto, lib, scf
    from pyscf.cc.uccsd import UCCSD

    size = hamiltonian.sector.orbitals
    if not 0 < cluster_bytes(size) <= allowance.memory or allowance.is_over(least_cluster_seconds(size)):
        return None

    def after_iteration(names: dict[str, Any]) -> None:
        if allowance.is_over():
            raise _OutOfTime(
                cluster.energy(names["t1new"], names["t2new"], names["eris"]), names["t1new"], names["t2new"]
            )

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
    cluster.callback = after_iteration
    try:
        with lib.with_omp_threads(1), np.errstate(all="ignore"):  # on one thread it gives the same bits each time
            energy, singles, doubles = cluster.kernel()
    except _OutOfTime as stopped:
        energy, singles, doubles = stopped.args
    except (np.linalg.LinAlgError, ValueError):
        return None
    if not all(np.abs(own).max() < 1 for own in (*singles, *doubles)):
        return None
    return ClusterAmplitudes(tuple(singles), tuple(own.transpose(0, 2, 1, 3) for own in doubles), float(energy))
