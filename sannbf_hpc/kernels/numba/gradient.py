"""∂ log|Ψ| / ∂ orbitals, in float64.

Each term adds its determinant times its inverse. That product, the adjugate, is smooth where the
matrix is singular, so a vanishing pivot is raised to a tiny one and the term still counts.
"""

import math

import numpy as np

from sannbf_hpc.kernels.numba.lanes import kernel, pointer
from sannbf_hpc.kernels.numba.strings import list_bits

_SMALLEST_PIVOT = 1e-14


@kernel
def _reduce_columns(matrix: np.ndarray, transform: np.ndarray) -> tuple[float, float]:
    """Find T [N, N] with matrix · T = [1 0], destroying the matrix [n, N]. Returns 1 / det T as sign, log."""
    rows, size = matrix.shape
    floor, sign, log = 1e-150, 1.0, 0.0
    for i in range(size):
        for j in range(size):
            transform[i, j] = i == j
            if i < rows:
                floor = max(floor, _SMALLEST_PIVOT * abs(matrix[i, j]))
    for step in range(rows):
        best = step
        for j in range(step + 1, size):
            if abs(matrix[step, j]) > abs(matrix[step, best]):
                best = j
        pivot = math.copysign(max(abs(matrix[step, best]), floor), matrix[step, best])
        sign *= math.copysign(1.0, pivot) * (1 if best == step else -1)
        log += math.log(abs(pivot))
        matrix[step, best], matrix[step, step] = matrix[step, step], 0.0
        for block, first in ((matrix, step + 1), (transform, 0)):
            for i in range(first, len(block)):
                factor = block[i, best] / pivot
                block[i, best] = block[i, step]
                for j in range(size):
                    block[i, j] -= factor * matrix[step, j]
                block[i, step] = factor
    return sign, log


@kernel
def _product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Too small for BLAS to pay."""
    out = np.zeros((left.shape[0], right.shape[1]))
    for i in range(left.shape[0]):
        for k in range(left.shape[1]):
            for j in range(right.shape[1]):
                out[i, j] += left[i, k] * right[k, j]
    return out


@kernel
def _reduced(
    rows: np.ndarray, n_alpha: int, split: int, weights: np.ndarray, nodes: np.ndarray, out: np.ndarray
) -> tuple:
    """Ψ = value · e^log, with ∂Ψ/∂rows = out · e^log, for the quadrature rule.

    With A T = [1 0], term r's matrix times T is [[1, 0], [C_r, M_r]], where [C_r M_r] = B (E − u_r) T
    and E keeps the columns from `split` on. Its inverse needs only the inverse of M_r.
    """
    size, terms = len(rows), len(weights)
    n_beta = size - n_alpha
    transform = np.empty((size, size))
    sign, log = _reduce_columns(rows[:n_alpha], transform)
    whole = _product(rows[n_alpha:], transform)
    for i in range(n_alpha, size):
        for j in range(split):
            rows[i, j] = 0.0
    kept = _product(rows[n_alpha:], transform)

    matrix, inverses = np.empty((n_beta, n_beta)), np.empty((terms, n_beta, n_beta))
    signs, logs, top = np.empty(terms), np.empty(terms), -np.inf
    for term in range(terms):
        for i in range(n_beta):
            for j in range(n_beta):
                matrix[i, j] = kept[i, n_alpha + j] - nodes[term] * whole[i, n_alpha + j]
        signs[term], logs[term] = _reduce_columns(matrix, inverses[term])
        top = max(top, logs[term])
    value, plain, weighted = 0.0, np.zeros((n_beta, n_beta)), np.zeros((n_beta, n_beta))
    for term in range(terms):
        share = sign * signs[term] * weights[term] * math.exp(logs[term] - top)
        value += share
        for i in range(n_beta):
            for j in range(n_beta):
                plain[i, j] += share * inverses[term, i, j]
                weighted[i, j] += share * nodes[term] * inverses[term, i, j]

    from_kept, from_whole = _product(plain, kept), _product(weighted, whole)
    for j in range(size):
        for i in range(n_alpha):
            total = value * transform[j, i]
            for k in range(n_beta):
                total -= transform[j, n_alpha + k] * (from_kept[k, i] - from_whole[k, i])
            out[i, j] = total
        for i in range(n_beta):
            total = 0.0
            for k in range(n_beta):
                total += transform[j, n_alpha + k] * ((j >= split) * plain[k, i] - weighted[k, i])
            out[n_alpha + i, j] = total
    return value, log + top


@kernel
def _general(rows: np.ndarray, n_alpha: int, weights: np.ndarray, spinors: np.ndarray, out: np.ndarray) -> tuple:
    """As `_reduced`, for any spinors."""
    size = len(rows)
    matrix, inverse = np.empty((size, size)), np.empty((size, size))
    value, top = 0.0, -np.inf
    for term in range(len(weights)):
        for i in range(size):
            for j in range(size):
                matrix[i, j] = rows[i, j] * spinors[term, j, int(i >= n_alpha)]
        sign, log = _reduce_columns(matrix, inverse)
        old, share = math.exp(min(top - log, 0.0)), sign * weights[term] * math.exp(min(log - top, 0.0))
        value, top = old * value + share, max(top, log)
        for i in range(size):
            for j in range(size):
                earlier = old * out[i, j] if term else 0.0
                out[i, j] = earlier + share * inverse[j, i] * spinors[term, j, int(i >= n_alpha)]
    return value, top


@kernel
def orbital_gradients(
    orbitals: np.ndarray,
    beta_row: int,
    n_alpha: int,
    split: int,
    configurations: np.ndarray,
    weights: np.ndarray,
    nodes: np.ndarray | None,
    spinors: np.ndarray | None,
    gradients: np.ndarray,
) -> None:
    """Fill `gradients`, which comes zeroed in the shape [B, sets, rows, N] of `orbitals`."""
    batch, sets, _, size = orbitals.shape
    words, strings = configurations.shape[2], pointer(configurations)
    occupied, rows = np.empty(size, np.int64), np.empty((size, size))
    partial, values, logs = np.empty((sets, size, size)), np.empty(sets), np.empty(sets)
    for item in range(batch):
        list_bits(strings, 2 * item * words, words, 0, pointer(occupied), 0, 1)
        list_bits(strings, (2 * item + 1) * words, words, beta_row, pointer(occupied), n_alpha, 1)
        top, total = -np.inf, 0.0
        for index in range(sets):
            for i in range(size):
                for j in range(size):
                    rows[i, j] = orbitals[item, index, occupied[i], j]
            if nodes is not None:
                values[index], logs[index] = _reduced(rows, n_alpha, split, weights, nodes, partial[index])
            if spinors is not None:
                values[index], logs[index] = _general(rows, n_alpha, weights, spinors, partial[index])
            top = max(top, logs[index])
        for index in range(sets):
            total += values[index] * math.exp(logs[index] - top)
        for index in range(sets):
            scale = math.exp(logs[index] - top) / total
            for i in range(size):
                for j in range(size):
                    gradients[item, index, occupied[i], j] += scale * partial[index, i, j]
