"""H times a vector of all determinants, by Olsen's division into an α, a β and an αβ part.

PySCF's own product is several times slower where its BLAS does not know the processor, and takes no advantage of a
lattice's few integrals. With Ẽ_P = E_pq + E_qp for a pair of orbitals P, or E_pp,

    H = Σ_P k_P Ẽ_P + ½ Σ_PQ (P|Q) Ẽ_P Ẽ_Q,    k_pq = h_pq − ½ Σ_r (pr|rq).
"""

import math
from typing import NamedTuple

import numpy as np
from pyscf import ao2mo, fci
from scipy import sparse

from sannbf_hpc.hamiltonian.integrals import Hamiltonian

_TERMS_AT_A_TIME = 2**22
_DENSE = 0.05  # of a matrix's elements: with more, a dense product is the faster


class _Links(NamedTuple):
    """Of one spin, each [strings, links]: Ẽ of the `pair` takes a string to the `target`, with this `sign`."""

    pair: np.ndarray
    target: np.ndarray
    sign: np.ndarray

    @staticmethod
    def of(orbitals: int, particles: int) -> "_Links":
        table = fci.cistring.gen_linkstr_index_trilidx(range(orbitals), particles)
        return _Links(table[..., 0], table[..., 2], table[..., 3].astype(float))


class Product:
    """It acts on matrices [α strings, β strings] in PySCF's order, and leaves out the core energy."""

    def __init__(self, hamiltonian: Hamiltonian) -> None:
        sector = hamiltonian.sector
        size = sector.orbitals
        whole = ao2mo.restore(1, hamiltonian.two_body, size)
        one_body = (hamiltonian.one_body - np.einsum("prrq->pq", whole) / 2)[np.tril_indices(size)]
        two_body = ao2mo.restore(4, whole, size).reshape(len(one_body), -1)
        self._alpha, beta = (_Links.of(size, count) for count in (sector.n_alpha, sector.n_beta))
        self.shape = len(self._alpha.pair), len(beta.pair)
        self._of_alpha = _one_spin(self._alpha, one_body, two_body)
        self._of_beta = self._of_alpha if sector.spin == 0 else _one_spin(beta, one_body, two_body)
        self._is_coupled = two_body.any(axis=1)
        self._couplings = two_body[:, self._is_coupled]
        is_kept = self._is_coupled[beta.pair]
        columns = (np.cumsum(self._is_coupled) - 1)[beta.pair] * self.shape[1] + beta.target
        entries = beta.sign[is_kept], (is_kept.nonzero()[0], columns[is_kept])
        self._beta_links = sparse.csr_array(entries, shape=(self.shape[1], self._is_coupled.sum() * self.shape[1]))

    def __call__(self, vector: np.ndarray) -> np.ndarray:
        matrix = vector.reshape(self.shape)
        image = self._of_alpha @ matrix + (self._of_beta @ matrix.T).T
        for row, pairs, targets, signs in zip(image, *self._alpha, strict=True):
            kept = self._is_coupled[pairs]
            by_pair = (self._couplings[pairs[kept]].T * signs[kept]) @ matrix[targets[kept]]
            row += self._beta_links @ by_pair.ravel()
        return image.ravel()


def _one_spin(links: _Links, one_body: np.ndarray, two_body: np.ndarray) -> sparse.csr_array | np.ndarray:
    """Return the part of H that acts on the strings of one spin alone. Each string is the middle of some terms."""
    count, width = links.pair.shape

    def matrix_of(values: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> sparse.csr_array:
        is_kept = values != 0
        places = tuple(np.broadcast_to(own, values.shape)[is_kept] for own in (rows, columns))
        return sparse.csr_array((values[is_kept], places), shape=(count, count))

    matrix = matrix_of(one_body[links.pair] * links.sign, np.arange(count)[:, None], links.target)
    for part in np.array_split(np.arange(count), max(math.ceil(count * width**2 / _TERMS_AT_A_TIME), 1)):
        pair, target, sign = (own[part] for own in links)
        values = two_body[pair[:, :, None], pair[:, None]] * sign[:, :, None] * sign[:, None] / 2
        matrix += matrix_of(values, target[:, :, None], target[:, None])
    return matrix.toarray() if matrix.nnz > _DENSE * count**2 else matrix
