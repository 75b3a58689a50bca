"""The exact solver as PySCF's CASSCF calls it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from pyscf import ao2mo, fci

from sannbf_hpc.ci.full import FullCI
from sannbf_hpc.hamiltonian.integrals import Hamiltonian, Sector

_RESIDUAL = 1e-6  # hartree
_MOST_RESTARTS = 40  # for each state: what is left then is between states too close for the orbitals to tell apart


@dataclass(frozen=True)
class ExactSolver:
    """Of the average over the lowest `states` of a sector. Its CI vector is [states, determinants]."""

    sector: Sector
    states: int

    def kernel(self, h1e: Any, eri: Any, norb: int, nelec: Any, **options: Any) -> tuple[float, np.ndarray]:
        return self._solved(h1e, eri, options, _MOST_RESTARTS * self.states)

    def approx_kernel(self, h1e: Any, eri: Any, norb: int, nelec: Any, **options: Any) -> tuple[float, np.ndarray]:
        return self._solved(h1e, eri, options, 1)

    def make_rdm12(self, vectors: np.ndarray, norb: int, nelec: Any) -> tuple[np.ndarray, np.ndarray]:
        one_body, two_body = zip(*(fci.direct_spin1.make_rdm12(own, norb, nelec) for own in vectors), strict=True)
        return np.mean(one_body, axis=0), np.mean(two_body, axis=0)

    def _solved(self, h1e: Any, eri: Any, options: dict[str, Any], restarts: int) -> tuple[float, np.ndarray]:
        ci = FullCI(Hamiltonian(self.sector, options["ecore"], h1e, ao2mo.restore(4, eri, len(h1e))))
        vectors = options["ci0"]
        if vectors is None:
            nothing = np.zeros((self.states, len(ci.configurations)))
            vectors = ci.with_random_parts(nothing, ci.preconditioner(nothing[0]))[0]
        iterates = ci.iterates(vectors, ci.preconditioner(vectors[0] / np.linalg.norm(vectors[0])), _RESIDUAL)
        last = next(own for number, own in enumerate(iterates, 1) if own.is_last or number == restarts)
        return float(last.energies.mean()), last.vectors
