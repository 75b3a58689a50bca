"""H between two lists of determinants, by comparing every pair. Where the lists are short, that beats making rows."""

from typing import Any

import numpy as np
import scipy.sparse

from sannbf_hpc.kernels.numba.lanes import count_bits, helper, kernel, lowest_bit, routine
from sannbf_hpc.kernels.numba.tables import Integrals

_BLOCK = 2**21  # elements


def elements_between(
    integrals: Integrals, left: np.ndarray, right: np.ndarray, is_triangle: bool = False
) -> scipy.sparse.csr_array:
    """H off its diagonal, for determinants [B, 2] of one word a spin. A triangle has only what lies below it."""
    left = np.ascontiguousarray(left)
    strings = np.ascontiguousarray(right.T)
    counts = np.zeros(len(left) + 1, np.int32)
    blocks: list[list[np.ndarray]] = []
    row = 0
    while row < len(left) or not blocks:
        block = np.empty(_BLOCK + len(right), np.int32), np.empty(_BLOCK + len(right))
        row, filled = _fill_rows(integrals, left, strings, is_triangle, row, counts[1:], *block)
        blocks.append([array[:filled] for array in block])
    columns, elements = map(np.concatenate, zip(*blocks, strict=True))
    return scipy.sparse.csr_array((elements, columns, counts.cumsum(dtype=np.int32)), shape=(len(left), len(right)))


@kernel
def _fill_rows(
    integrals: Integrals,
    left: np.ndarray,
    right: np.ndarray,
    is_triangle: bool,
    row: int,
    counts: np.ndarray,
    columns: np.ndarray,
    elements: np.ndarray,
) -> tuple[int, int]:
    """From `row` on, while a whole row is sure to fit. Returns the next row and the elements filled."""
    alphas = right[0]
    betas = right[1]
    near = np.empty(len(alphas) + 1, np.int64)
    filled = 0
    while row < len(left) and filled + len(alphas) <= len(elements):
        alpha, beta = left[row]
        found = 0
        for column in range(np.uint64(row if is_triangle else len(alphas))):  # with no branch to guess wrong
            near[np.uint64(found)] = column
            found += count_bits(alpha ^ alphas[column]) + count_bits(beta ^ betas[column]) <= 4
        for index in near[:found]:
            element = _element(integrals, alpha, beta, alphas[index], betas[index])
            if element != 0:
                columns[filled] = index
                elements[filled] = element
                filled += 1
                counts[row] += 1
        row += 1
    return row, filled


@routine
def _element(integrals: Integrals, alpha: int, beta: int, new_alpha: int, new_beta: int) -> float:
    if alpha == new_alpha:
        return 0.0 if beta == new_beta else _of_one_spin(integrals, beta, new_beta, alpha)
    if beta == new_beta:
        return _of_one_spin(integrals, alpha, new_alpha, beta)
    i, a, alpha_sign = _first_hop(alpha, new_alpha)
    j, b, beta_sign = _first_hop(beta, new_beta)
    return alpha_sign * beta_sign * integrals.two_body[integrals.pairs[i, a], integrals.pairs[j, b]]


@helper
def _of_one_spin(integrals: Integrals, string: int, new_string: int, other_spin: int) -> float:
    pairs = integrals.pairs
    i, a, sign = _first_hop(string, new_string)
    halfway = string ^ (1 << i) ^ (1 << a)
    if halfway != new_string:
        j, b, second_sign = _first_hop(halfway, new_string)
        direct = integrals.two_body[pairs[i, a], pairs[j, b]]
        return sign * second_sign * (direct - integrals.two_body[pairs[i, b], pairs[j, a]])
    element = integrals.one_body[i, a]
    for k in range(len(pairs)):
        element += (other_spin >> k & 1) * integrals.fields[0, i, k, a]
        element += (string >> k & 1) * integrals.fields[1, i, k, a]
    return sign * element


@helper
def _first_hop(string: int, new_string: int) -> Any:
    """From the lowest orbital that is left to the lowest that is entered, with its sign."""
    origin = lowest_bit(string & ~new_string)
    destination = lowest_bit(new_string & ~string)
    between = ((1 << origin) - 1 ^ (1 << destination) - 1) & ~(1 << origin)
    return origin, destination, 1 - 2 * (count_bits(string & between) & 1)
