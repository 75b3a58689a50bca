"""Sums of determinants, one configuration to each vector lane.

Elimination is by Householder reflections: they need no pivoting, so all lanes take the same path, and
a singular matrix gives zero and never NaN. Values are a mantissa and a power of two.
"""

from typing import Any

import numpy as np

from sannbf_hpc.kernels.compiled import lanes
from sannbf_hpc.kernels.compiled.lanes import filled, helper, kernel, load, pointer, store
from sannbf_hpc.kernels.compiled.strings import list_bits


def workspace_vectors(particles: int) -> int:
    """Enough for either kernel's two matrices, and for the last tile that is copied in."""
    return 2 * particles * particles + 16


@helper
def _reflect_four(work: Any, mirror: int, row: int, stride: int, length: int, scale: Any) -> None:
    a = b = c = d = filled(work, 0.0)
    for j in range(length):
        v = load(work, mirror + j)
        a += v * load(work, row + j)
        b += v * load(work, row + stride + j)
        c += v * load(work, row + 2 * stride + j)
        d += v * load(work, row + 3 * stride + j)
    a, b, c, d = a * scale, b * scale, c * scale, d * scale
    for j in range(1, length):
        v = load(work, mirror + j)
        store(work, row + j, load(work, row + j) - a * v)
        store(work, row + stride + j, load(work, row + stride + j) - b * v)
        store(work, row + 2 * stride + j, load(work, row + 2 * stride + j) - c * v)
        store(work, row + 3 * stride + j, load(work, row + 3 * stride + j) - d * v)


@helper
def _reflect_one(work: Any, mirror: int, row: int, length: int, scale: Any) -> None:
    a = filled(work, 0.0)
    for j in range(length):
        a += load(work, mirror + j) * load(work, row + j)
    a *= scale
    for j in range(1, length):
        store(work, row + j, load(work, row + j) - a * load(work, mirror + j))


@helper
def _eliminate(work: Any, start: int, rows: int, columns: int, steps: int, value: Any, power: Any) -> Any:
    """Make the first `steps` rows lower triangular, and multiply value · 2^power by their determinant."""
    for step in range(steps):
        mirror, length = start + step * (columns + 1), columns - step
        pivot = head = load(work, mirror)
        if length > 1:
            square = head * head
            for j in range(1, length):
                square += load(work, mirror + j) * load(work, mirror + j)
            pivot = lanes.copysign(lanes.sqrt(square), head)
            store(work, mirror, head + pivot)
            scale = 1.0 / lanes.maximum(square + head * pivot, 1e-37 if _is_single(work) else 1e-300)
            row = step + 1
            while row + 4 <= rows:
                _reflect_four(work, mirror, start + row * columns + step, columns, length, scale)
                row += 4
            for last in range(row, rows):
                _reflect_one(work, mirror, start + last * columns + step, length, scale)
        value *= pivot
        shift = lanes.exponent_of(value)
        value, power = value * lanes.power_of_two(0.0 - shift), power + shift
    return value, power


@helper
def _is_single(work: Any) -> bool:
    return isinstance(work[0], np.float32)


@helper
def _add(total: Any, total_power: Any, value: Any, power: Any) -> Any:
    top = lanes.maximum(total_power, power)
    return total * lanes.power_of_two(total_power - top) + value * lanes.power_of_two(power - top), top


@helper
def _locate_rows(
    configurations: np.ndarray, inputs: np.ndarray, first: int, shape: Any, beta_row: int, starts: np.ndarray
) -> None:
    """starts[i, lane]: where the i-th occupied row of each lane's orbitals begins."""
    (sets, rows, size), width, words = shape, starts.shape[1], configurations.shape[2]
    strings, out = pointer(configurations), pointer(starts)
    for lane in range(width):
        item = min(first + lane, len(configurations) - 1)
        base = inputs[item] * sets * rows
        filled_to = list_bits(strings, 2 * item * words, words, base, out, lane, width)
        list_bits(strings, (2 * item + 1) * words, words, base + beta_row, out, filled_to, width)
    for entry in range(size * width):
        out[entry] *= size


@helper
def _gather_rows(work: Any, orbitals: Any, starts: Any, shift: int, size: int, width: int) -> None:
    for row in range(size):
        for column in range(0, size, width):
            lanes.transpose_tile(work, row * size + column, orbitals, starts, row * width, shift + column)


@helper
def _reduced_terms(work: Any, size: int, n_alpha: int, weights: Any, nodes: Any, total: Any, top: Any) -> Any:
    """The α rows are the same in every term. Eliminating them once leaves c Σ_r w_r det(P − u_r Q)."""
    n_beta, zero = size - n_alpha, filled(work, 0.0)
    for entry in range(n_alpha * size, size * size, size):
        for j in range(size):
            store(work, entry + n_beta * size + j, load(work, entry + j) if j >= n_alpha else zero)
    common, common_power = _eliminate(work, 0, size + n_beta, size, n_alpha, zero + 1.0, zero)
    for term in range(len(weights)):
        node = filled(work, nodes[term])
        for i in range(n_beta):
            q, p = (n_alpha + i) * size + n_alpha, (size + i) * size + n_alpha
            for j in range(n_beta):
                store(work, i * n_beta + j, load(work, p + j) - node * load(work, q + j))
        value, power = _eliminate(work, 0, n_beta, n_beta, n_beta, common * weights[term], common_power)
        total, top = _add(total, top, value, power)
    return total, top


@helper
def _general_terms(work: Any, size: int, n_alpha: int, weights: Any, spinors: Any, total: Any, top: Any) -> Any:
    zero, matrix = filled(work, 0.0), size * size
    for term in range(len(weights)):
        for i in range(size):
            spin = 0 if i < n_alpha else 1
            for j in range(size):
                store(work, matrix + i * size + j, load(work, i * size + j) * spinors[term, j, spin])
        value, power = _eliminate(work, matrix, size, size, size, zero + weights[term], zero)
        total, top = _add(total, top, value, power)
    return total, top


@kernel
def determinant_sums(
    orbitals: np.ndarray,
    shape: tuple[int, int, int],
    beta_row: int,
    n_alpha: int,
    configurations: np.ndarray,
    inputs: np.ndarray,
    weights: np.ndarray,
    nodes: np.ndarray | None,
    spinors: np.ndarray | None,
    starts: np.ndarray,
    workspace: np.ndarray,
    mantissas: np.ndarray,
    powers: np.ndarray,
) -> None:
    """Ψ of configuration b from the orbitals of network input inputs[b], by `nodes` or by `spinors`.

    `orbitals`, `mantissas` and `powers` must each have a vector's room beyond their end.
    """
    (sets, rows, size), width, work = shape, starts.shape[1], pointer(workspace)
    for first in range(0, len(configurations), width):
        _locate_rows(configurations, inputs, first, shape, beta_row, starts)
        total, top = filled(work, 0.0), filled(work, -1e6)
        for index in range(sets):
            _gather_rows(work, pointer(orbitals), pointer(starts), index * rows * size, size, width)
            if nodes is not None:
                total, top = _reduced_terms(work, size, n_alpha, weights, nodes, total, top)
            if spinors is not None:
                total, top = _general_terms(work, size, n_alpha, weights, spinors, total, top)
        store(pointer(mantissas), first // width, total)
        store(pointer(powers), first // width, top)
