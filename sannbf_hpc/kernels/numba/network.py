"""The perceptron, with only those rows of the orbitals that a configuration reads.

Arrays of states [items, stride] and of weights are padded to whole vectors, in which strides count.
"""

from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from sannbf_hpc.kernels.interface import DeterminantSum, Perceptron
from sannbf_hpc.kernels.numba import lanes
from sannbf_hpc.kernels.numba.lanes import VECTOR_BYTES, helper, load, padded, pointer, routine, store
from sannbf_hpc.kernels.numba.strings import list_bits
from sannbf_hpc.kernels.numba.tiles import (
    HAS_NARROW_TILE,
    NARROW_ITEMS,
    TILE_DEPTH,
    TILE_ITEMS,
    TILE_VECTORS,
    multiply_tile,
)


class Weights(NamedTuple):
    """`table` [2K + 1, h], `hidden` [layers, h + 1, h] and `output` [rows, h + 1, sets · N] end in their bias.

    If `output` has more than the orbitals' `rows`, the others are those of doubly occupied orbitals.
    `spare` is how many half vectors of each output row are padding that need not be computed: 0 or 1.
    The activation is tanh if `bounded`, and SiLU otherwise.
    """

    table: np.ndarray
    hidden: np.ndarray
    output: np.ndarray
    rows: int
    spare: int
    bounded: bool


def by_row(orbitals: Tensor, form: DeterminantSum) -> np.ndarray:
    """[B, outputs] to [B, rows, sets · N]."""
    sets, rows, size = form.shape
    return orbitals.reshape(len(orbitals), sets, rows, size).transpose(1, 2).flatten(2).numpy()


def laid_out(network: Perceptron, form: DeterminantSum) -> Weights:
    table, hidden = np.vstack([network.table.numpy(), network.offset.numpy()]), len(network.offset)
    layers = np.array([layer.numpy() for layer in network.layers[:-1]], table.dtype).reshape(-1, hidden + 1, hidden)
    last = (layer for layer in (network.layers[-1], network.pair_layer) if layer is not None)
    output = np.concatenate([by_row(layer, form).swapaxes(0, 1) for layer in last])
    deep = (np.insert(weights, [hidden] * (-hidden % TILE_DEPTH), 0, axis=1) for weights in (layers, output))
    layers, rows = map(padded, deep)
    halves = -(-output.shape[-1] * output.itemsize // (VECTOR_BYTES // 2))
    spare = int(HAS_NARROW_TILE and halves > 1 and halves % 2)
    return Weights(padded(table, 4), layers, rows, form.shape[1], spare, network.activation == "tanh")


@helper
def _activated(total: Any, bounded: bool) -> Any:
    if bounded:
        return 2.0 / (1.0 + lanes.exp(total * -2.0)) - 1.0
    return total / (1.0 + lanes.exp(0.0 - total))


@helper
def _vectors_in(array: np.ndarray) -> int:
    return array.shape[-1] * array.itemsize // VECTOR_BYTES


@helper
def _first_layer(inputs: np.ndarray, table: np.ndarray, bounded: bool, listed: Any, out: Any, stride: int) -> None:
    """The activation of the last row of `table` plus its rows at the set bits of each input."""
    words, orbitals, vectors = inputs.shape[2], len(table) // 2, _vectors_in(table)
    strings, rows = pointer(inputs), pointer(table)
    for item in range(len(inputs)):
        count = list_bits(strings, 2 * item * words, words, 0, listed, 0, 1)
        count = list_bits(strings, (2 * item + 1) * words, words, orbitals, listed, count, 1)
        for part in range(0, vectors, 4):
            at = 2 * orbitals * vectors + part
            a, b, c, d = load(rows, at), load(rows, at + 1), load(rows, at + 2), load(rows, at + 3)
            for bit in range(count):
                at = listed[bit] * vectors + part
                a, b = a + load(rows, at), b + load(rows, at + 1)
                c, d = c + load(rows, at + 2), d + load(rows, at + 3)
            at = item * stride + part
            store(out, at, _activated(a, bounded))
            store(out, at + 1, _activated(b, bounded))
            store(out, at + 2, _activated(c, bounded))
            store(out, at + 3, _activated(d, bounded))


@routine
def _multiply(
    out: Any, layout: Any, weights: np.ndarray, spare: int, states: Any, stride: int, items: Any, count: int
) -> None:
    """One layer [depth + 1, columns] for the listed items. The list needs room for a tile beyond its end."""
    vectors, column = _vectors_in(weights), 0
    for extra in range(TILE_ITEMS if count else 0):
        items[count + extra] = items[count - 1]
    while column < vectors:
        width = min(TILE_VECTORS, 2 if vectors - column == 4 else vectors - column)
        halves, height = 2 * width, TILE_ITEMS
        if spare and vectors - column == 2:
            width, halves, height = 2, 3, NARROW_ITEMS
        for first in range(0, count, height):
            multiply_tile(
                out, (layout[0] + column, layout[1]), pointer(weights), (column, vectors), states,
                (len(weights) - 1, stride), items, first, halves,
            )  # fmt: skip
        column += width


@routine
def occupied_orbitals(
    weights: Weights, inputs: np.ndarray, states: np.ndarray, scratch: np.ndarray, orbitals: Any
) -> None:
    """Fill `orbitals` [B, rows, stride] at each input's occupied rows. `states` [2, B, stride] is scratch too."""
    (count, _, words), stride, size = inputs.shape, _vectors_in(states), len(weights.table) // 2
    state, totals, strings, listed = pointer(states[0]), pointer(states[1]), pointer(inputs), pointer(scratch)
    _first_layer(inputs, weights.table, weights.bounded, listed, state, stride)
    for layer in range(len(weights.hidden)):
        for item in range(count):
            listed[item] = item
        _multiply(totals, (0, stride), weights.hidden[layer], np.int64(0), state, stride, listed, count)
        for item in range(count):
            for part in range(item * stride, item * stride + _vectors_in(weights.hidden)):
                store(state, part, _activated(load(totals, part), weights.bounded))
    rows, vectors = weights.rows, _vectors_in(weights.output)
    for row in range(len(weights.output)):
        string, word, bit, found = row // size * words, row % size >> 6, row % size & 63, 0
        leaves_pairs = np.int64(row + rows < len(weights.output))
        for item in range(count):
            listed[found] = item
            at = 2 * item * words + word
            found += strings[at + string] >> bit & 1 & ~(strings[at + words] >> bit & leaves_pairs)
        layout = row % rows * vectors, rows * vectors
        _multiply(orbitals, layout, weights.output[row], weights.spare, state, stride, listed, found)
