"""Bit strings: their set bits, and the distinct ones of a batch."""

from typing import Any

import numpy as np

from sannbf_hpc.kernels.compiled.lanes import helper, kernel, lowest_bit, pointer

_MIXER = -7046029254386353131  # 2^64 / golden ratio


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


@kernel
def number_distinct(rows: np.ndarray, table: np.ndarray, distinct: np.ndarray, inverse: np.ndarray) -> int:
    """Copy each new row [B, length] to `distinct`, in order of first appearance; return how many.

    `table` is a hash table full of −1, whose size is a power of two above B.
    """
    length, mask, count = rows.shape[1], len(table) - 1, 0
    given, kept, slots = pointer(rows), pointer(distinct), pointer(table)
    for row in range(len(rows)):
        code = 0
        for word in range(length):
            code = (code ^ given[row * length + word]) * _MIXER
            code ^= code >> 32
        slot = ((code * _MIXER) >> 32) & mask
        while True:
            found = np.int64(slots[slot])
            if found < 0:
                found = slots[slot] = np.int64(count)
                count += 1
                for word in range(length):
                    kept[found * length + word] = given[row * length + word]
                break
            difference = 0
            for word in range(length):
                difference |= kept[found * length + word] ^ given[row * length + word]
            if difference == 0:
                break
            slot = (slot + 1) & mask
        inverse[row] = found
    return count


@kernel
def sort_by_label(labels: np.ndarray, starts: np.ndarray, order: np.ndarray) -> None:
    """A counting sort: order[starts[l]:starts[l + 1]] are the items of label l. `starts` comes zeroed."""
    for label in labels:
        starts[label] += 1
    for label in range(1, len(starts)):
        starts[label] += starts[label - 1]
    for item in range(len(labels) - 1, -1, -1):
        starts[labels[item]] -= 1
        order[starts[labels[item]]] = item


def distinct_rows(configurations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    count, _, words = configurations.shape
    rows = np.ascontiguousarray(configurations).reshape(count, 2 * words)
    table = np.full(2 << count.bit_length(), -1, np.int32)
    distinct, inverse = np.empty_like(rows), np.empty(count, np.int64)
    found = number_distinct(rows, table, distinct, inverse)
    return distinct[:found].reshape(found, 2, words), inverse
