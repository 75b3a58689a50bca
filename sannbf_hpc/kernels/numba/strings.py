"""Bit strings: their set bits, and the distinct ones of a batch."""

from typing import Any

import numpy as np

from sannbf_hpc.kernels.numba.lanes import helper, kernel, lowest_bit, pointer

_MIXER = -7046029254386353131  # 2^64 / golden ratio
_RECENT = 4096


@helper
def list_bits(strings: Any, first: int, words: int, shift: int, out: Any, count: int, stride: int) -> int:
    """Append shift + position for each set bit of `words` words to out[count], out[count + stride], …"""
    for word in range(words):
        bits = strings[first + word]
        while bits:
            out[count] = shift + 64 * word + lowest_bit(bits)
            count += stride
            bits &= bits - 1
    return count


@helper
def _hash(rows: Any, first: int, length: int) -> int:
    code = 0
    for word in range(length):
        code = (code ^ rows[first + word]) * _MIXER
        code ^= code >> 32
    return (code * _MIXER) >> 32


@helper
def _are_equal(left: Any, first: int, right: Any, second: int, length: int) -> bool:
    difference = 0
    for word in range(length):
        difference |= left[first + word] ^ right[second + word]
    return difference == 0


@kernel
def distinct_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows of [B, 2, W] in order of first appearance, and each row's place among them."""
    return _distinct_rows(rows, np.int64(rows.shape[2]))


@helper
def _distinct_rows(rows: np.ndarray, words: int) -> tuple[np.ndarray, np.ndarray]:
    length, size, count = 2 * words, 16, 0
    while size < 2 * len(rows):
        size *= 2
    table, distinct, inverse = np.full(size, -1, np.int32), np.empty_like(rows), np.empty(len(rows), np.int64)
    given, kept = pointer(rows), pointer(distinct)
    for row in range(len(rows)):
        inverse[row] = _hash(given, row * length, length) & (size - 1)
    for row in range(len(rows)):
        slot = inverse[row]
        while table[slot] >= 0 and not _are_equal(kept, table[slot] * length, given, row * length, length):
            slot = (slot + 1) & (size - 1)
        if table[slot] < 0:
            for word in range(length):
                kept[count * length + word] = given[row * length + word]
            table[slot], count = count, count + 1
        inverse[row] = table[slot]
    return distinct[:count], inverse


@kernel
def grouped(configurations: np.ndarray, by_occupation: bool) -> tuple[np.ndarray, ...]:
    """Distinct network inputs; bounds; determinants sorted by input, with its number; each configuration's place.

    Equal determinants are found through a small table of recent ones, which may now and then miss a pair.
    """
    if configurations.shape[2] == 1:  # with the constant inlined, the loops over words vanish
        return _grouped(configurations, by_occupation, np.int64(1))
    return _grouped(configurations, by_occupation, configurations.shape[2])


@helper
def _grouped(configurations: np.ndarray, by_occupation: bool, words: int) -> tuple[np.ndarray, ...]:
    count = len(configurations)
    keys, determinants = configurations.copy(), np.empty_like(configurations)
    given, changed, kept = pointer(configurations), pointer(keys), pointer(determinants)
    for first in range(0, 2 * words * count * by_occupation, 2 * words):
        for at in range(first, first + words):
            changed[at], changed[at + words] = given[at] | given[at + words], given[at] & given[at + words]
    inputs, position = _distinct_rows(keys, words)

    bounds, order, labels = np.zeros(len(inputs) + 1, np.int64), np.empty(count, np.int32), np.empty(count, np.int64)
    for label in position:
        bounds[label + 1] += 1
    for label in range(len(inputs)):
        bounds[label + 1] += bounds[label]
    for place in range(count):
        order[bounds[position[place]]] = place
        bounds[position[place]] += 1

    recent, found, previous = np.full(_RECENT, -1, np.int32), 0, -1
    for place in range(count):
        item = order[place]
        label, first = position[item], 2 * words * item
        if label != previous:
            bounds[label], previous = found, label
        slot = _hash(given, first, words) & (_RECENT - 1)
        if recent[slot] < bounds[label] or not _are_equal(kept, 2 * words * recent[slot], given, first, words):
            for word in range(2 * words):
                kept[2 * words * found + word] = given[first + word]
            recent[slot], labels[found], found = found, label, found + 1
        position[item] = recent[slot]
    bounds[-1] = found
    return inputs, bounds, determinants[:found], labels[:found], position
