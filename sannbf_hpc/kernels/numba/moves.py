"""The Metropolis proposals of `Excitations.propose`."""

import math
from typing import Any

import numpy as np

from sannbf_hpc.kernels.interface import MOVES
from sannbf_hpc.kernels.numba.lanes import helper, kernel, pointer
from sannbf_hpc.kernels.numba.strings import list_bits
from sannbf_hpc.kernels.numba.tables import Integrals, double_element

_SINGLE, _DOUBLE = MOVES.index("single"), MOVES.index("double")


@helper
def _is_set(strings: Any, first: int, orbital: int) -> int:
    return strings[first + (orbital >> 6)] >> (orbital & 63) & 1


@helper
def _flip(strings: Any, first: int, origin: int, destination: int) -> None:
    strings[first + (origin >> 6)] ^= 1 << (origin & 63)
    strings[first + (destination >> 6)] ^= 1 << (destination & 63)


@helper
def _pick(affinity: Any, size: int, origin: int, places: Any, count: int, uniform: float) -> tuple[int, float]:
    """One of `places` by its affinity to `origin`, and the log ratio of the way back to the way there."""
    forward = 0.0
    for place in range(count):
        forward += affinity[origin * size + places[place]]
    chosen, rest = 0, uniform * forward - affinity[origin * size + places[0]]
    while rest >= 0 and chosen < count - 1:
        chosen += 1
        rest -= affinity[origin * size + places[chosen]]
    destination, places[chosen], backward = places[chosen], origin, 0.0
    for place in range(count):
        backward += affinity[destination * size + places[place]]
    return destination, math.log(forward / backward)


@helper
def _pick_pair(integrals: Integrals, row_sums: np.ndarray, equal: int, i: int, j: int, uniform: float) -> Any:
    """(a, b) in proportion to |H| for i → a, j → b, whether or not they are free; −1 if there is none."""
    size, pair = len(integrals.one_body), integrals.pairs[i, j]
    two_body, pairs = pointer(integrals.two_body), pointer(integrals.pairs)
    point = uniform * row_sums[equal, pair, size]
    for a in range(size):
        if point < row_sums[equal, pair, a + 1]:
            point -= row_sums[equal, pair, a]
            for b in range(size):
                point -= abs(double_element(two_body, pairs, size, i, j, a, b, equal))
                if point < 0:
                    return a, b
            break
    return -1, -1


@kernel
def propose_moves(
    affinity: np.ndarray,
    integrals: Integrals,
    row_sums: np.ndarray,
    configurations: np.ndarray,
    kinds: np.ndarray,
    uniform: np.ndarray,
    scratch: np.ndarray,
    log_ratio: np.ndarray,
) -> None:
    """Move `configurations` in place. `log_ratio` comes zeroed."""
    size, words = len(affinity), configurations.shape[2]
    strings, near = pointer(configurations), pointer(affinity)
    origins, places, masks = pointer(scratch[0]), pointer(scratch[1]), pointer(scratch[2])
    for item in range(len(configurations)):
        alpha, beta = 2 * item * words, (2 * item + 1) * words
        n_alpha = list_bits(strings, alpha, words, 0, origins, 0, 1)
        particles = list_bits(strings, beta, words, 0, origins, n_alpha, 1)
        if kinds[item] == _SINGLE:
            if particles == 0:
                continue
            particle = int(uniform[item, 0] * particles)
            string, count = alpha if particle < n_alpha else beta, 0
            for orbital in range(size):
                places[count] = orbital
                count += 1 - _is_set(strings, string, orbital)
            if count:
                destination, log_ratio[item] = _pick(near, size, origins[particle], places, count, uniform[item, 1])
                _flip(strings, string, origins[particle], destination)
        elif kinds[item] == _DOUBLE:
            if particles < 2:
                continue
            first, second = divmod(int(uniform[item, 0] * particles * (particles - 1)), particles - 1)
            second += second >= first
            if origins[first] < origins[second]:
                first, second = second, first
            i, j = origins[first], origins[second]
            string_i, string_j = alpha if first < n_alpha else beta, alpha if second < n_alpha else beta
            equal = int(string_i == string_j)
            a, b = _pick_pair(integrals, row_sums, equal, i, j, uniform[item, 1])
            if a >= 0 and not _is_set(strings, string_i, a) | _is_set(strings, string_j, b):
                _flip(strings, string_i, i, a)
                _flip(strings, string_j, j, b)
                totals = row_sums[equal, :, size]
                log_ratio[item] = math.log(totals[integrals.pairs[i, j]] / totals[integrals.pairs[a, b]])
        else:
            for word in range(words):
                masks[word] = strings[alpha + word] & ~strings[beta + word]
                masks[words + word] = strings[beta + word] & ~strings[alpha + word]
            lone_alpha = list_bits(masks, 0, words, 0, origins, 0, 1)
            lone_beta = list_bits(masks, words, words, 0, places, 0, 1)
            if lone_alpha and lone_beta:
                origin = origins[int(uniform[item, 0] * lone_alpha)]
                destination, log_ratio[item] = _pick(near, size, origin, places, lone_beta, uniform[item, 1])
                _flip(strings, alpha, origin, destination)
                _flip(strings, beta, origin, destination)
