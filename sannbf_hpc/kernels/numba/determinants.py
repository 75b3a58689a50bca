"""Sums of determinants, one configuration to each vector lane.

Elimination is by Householder reflections: they need no pivoting, so all lanes take the same path, and
a singular matrix gives zero and never NaN. The last few rows are expanded by minors.
Values are a mantissa and a power of two.
"""

from typing import Any

import numpy as np

from sannbf_hpc.kernels.numba import lanes
from sannbf_hpc.kernels.numba.lanes import filled, helper, load, pointer, routine, store
from sannbf_hpc.kernels.numba.strings import list_bits
from sannbf_hpc.kernels.numba.tiles import LARGEST_EXPANDED, PIECES, expanded_determinant, transpose_tile

# The rows that are being reflected should stay in the first-level cache.
_PANEL_VECTORS = 256


def workspace_vectors(particles: int) -> int:
    """Two matrices, the reflections' scales, and the last tile that is copied in."""
    return 2 * particles * particles + particles + 16


@helper
def _reflect_four(work: Any, mirror: int, first: int, last: int, stride: int, length: int, scale: Any) -> None:
    """Where fewer than four rows are left, the last one is done several times over."""
    second, third, fourth = min(first + stride, last), min(first + 2 * stride, last), min(first + 3 * stride, last)
    a = b = c = d = filled(work, 0.0)
    for j in range(length):
        v = load(work, mirror + j)
        a += v * load(work, first + j)
        b += v * load(work, second + j)
        c += v * load(work, third + j)
        d += v * load(work, fourth + j)
    a, b, c, d = a * scale, b * scale, c * scale, d * scale
    for j in range(1, length):
        v = load(work, mirror + j)
        w, x = load(work, first + j) - a * v, load(work, second + j) - b * v
        y, z = load(work, third + j) - c * v, load(work, fourth + j) - d * v
        store(work, first + j, w)
        store(work, second + j, x)
        store(work, third + j, y)
        store(work, fourth + j, z)


@helper
def _eliminate(work: Any, start: int, rows: int, columns: int, steps: int, scales: int, value: Any, power: Any) -> Any:
    """Make the first `steps` rows lower triangular, and multiply value · 2^power by their determinant."""
    height = max(4, _PANEL_VECTORS // max(columns, 1) // 4 * 4)
    for top in range(0, rows if steps else 0, height):
        bottom = min(top + height, rows)
        for step in range(min(steps, bottom)):
            mirror, length = start + step * (columns + 1), columns - step
            if step >= top:
                head = load(work, mirror)
                square = head * head
                for j in range(1, length):
                    square += load(work, mirror + j) * load(work, mirror + j)
                pivot = lanes.copysign(lanes.sqrt(square), head)
                store(work, mirror, head + pivot)
                least = 1e-37 if _is_single(work) else 1e-300
                store(work, scales + step, 1.0 / lanes.maximum(square + head * pivot, least))
                value, power = normalized(value * pivot, power)
            last = start + (bottom - 1) * columns + step
            for row in range(start + max(top, step + 1) * columns + step, last + 1, 4 * columns):
                _reflect_four(work, mirror, row, last, columns, length, load(work, scales + step))
    return value, power


@helper
def normalized(value: Any, power: Any) -> Any:
    shift = lanes.exponent_of(value)
    return value * lanes.power_of_two(0.0 - shift), power + shift


@helper
def _determinant(work: Any, start: int, size: int, scales: int, value: Any, power: Any) -> Any:
    """value · 2^power times the determinant of a square matrix, which is destroyed."""
    steps = max(size - LARGEST_EXPANDED, 0)
    value, power = _eliminate(work, start, size, size, steps, scales, value, power)
    factor, shift = expanded_determinant(work, start + steps * (size + 1), size, size - steps)
    return normalized(value * factor, power + shift)


@helper
def _is_single(work: Any) -> bool:
    return isinstance(work[0], np.float32)


@helper
def _add(total: Any, total_power: Any, value: Any, power: Any) -> Any:
    top = lanes.maximum(total_power, power)
    return total * lanes.power_of_two(total_power - top) + value * lanes.power_of_two(power - top), top


@helper
def _locate_rows(strings: Any, words: int, inputs: Any, batch: Any, layout: Any, size: int, starts: Any) -> None:
    """starts[i, lane]: where the i-th occupied row of each lane's orbitals begins."""
    (first, end, width), (first_input, rows, beta_row, stride) = batch, layout
    for lane in range(width):
        item = min(first + lane, end - 1)
        base = (inputs[item] - first_input) * rows
        filled_to = list_bits(strings, 2 * item * words, words, base, starts, lane, width)
        list_bits(strings, (2 * item + 1) * words, words, base + beta_row, starts, filled_to, width)
    for entry in range(size * width):
        starts[entry] *= stride


@helper
def _gather_rows(work: Any, orbitals: Any, starts: Any, shift: int, size: int, width: int) -> None:
    for row in range(size):
        for column in range(0, size, width // PIECES):
            transpose_tile(work, row * size + column, orbitals, starts, row * width, shift + column)


@helper
def _reduced_terms(
    work: Any, size: int, n_alpha: int, split: int, weights: Any, nodes: Any, total: Any, top: Any
) -> Any:
    """The α rows are the same in every term. Eliminating them once leaves c Σ_r w_r det(P − u_r Q)."""
    n_beta, zero, scales = size - n_alpha, filled(work, 0.0), 2 * size * size
    for entry in range(n_alpha * size, size * size, size):
        for j in range(size):
            store(work, entry + n_beta * size + j, load(work, entry + j) if j >= split else zero)
    common, common_power = _eliminate(work, 0, size + n_beta, size, n_alpha, scales, zero + 1.0, zero)
    for term in range(len(weights)):
        node = filled(work, nodes[term])
        for i in range(n_beta):
            q, p = (n_alpha + i) * size + n_alpha, (size + i) * size + n_alpha
            for j in range(n_beta):
                store(work, i * n_beta + j, load(work, p + j) - node * load(work, q + j))
        value, power = _determinant(work, 0, n_beta, scales, common * weights[term], common_power)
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
        value, power = _determinant(work, matrix, size, 2 * matrix, zero + weights[term], zero)
        total, top = _add(total, top, value, power)
    return total, top


@routine
def determinant_sums(
    orbitals: Any,
    layout: tuple[int, int, int, int],
    sizes: tuple[int, int, int, int],
    configurations: np.ndarray,
    inputs: Any,
    items: tuple[int, int],
    weights: np.ndarray,
    nodes: np.ndarray | None,
    spinors: np.ndarray | None,
    starts: np.ndarray,
    work: Any,
    out: np.ndarray,
) -> None:
    """out[:, b] is the mantissa and power of Ψ for the range of `items`, by `nodes` or by `spinors`.

    `layout` is (first input, rows, first β row, stride of a row), and `sizes` (sets, N, α particles, the spin
    function's split). A row of the orbitals of input inputs[b] holds its sets in turn. `orbitals` and `out` need a
    vector's room at their end.
    """
    (sets, size, n_alpha, split), width = sizes, starts.shape[1]
    for first in range(items[0], items[1], width):
        batch = first, items[1], width
        _locate_rows(pointer(configurations), configurations.shape[2], inputs, batch, layout, size, pointer(starts))
        total, top = filled(work, 0.0), filled(work, -1e6)
        for index in range(sets):
            _gather_rows(work, orbitals, pointer(starts), index * size, size, width)
            if nodes is not None:
                total, top = _reduced_terms(work, size, n_alpha, split, weights, nodes, total, top)
            if spinors is not None:
                total, top = _general_terms(work, size, n_alpha, weights, spinors, total, top)
        store(pointer(out[0, first:]), 0, total)
        store(pointer(out[1, first:]), 0, top)
