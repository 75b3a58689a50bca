"""Slater–Condon elements of a batch of determinants: the large ones listed, the small ones drawn.

A row is scanned twice, sixteen elements at a time: once to find the scale at which about the wanted
number is drawn, and once to draw. Only the elements that are drawn are computed in full. Spin orbitals
are numbered by their bit in the configuration, so β starts at 64 W.
"""

import math
from typing import Any

import numpy as np

from sannbf_hpc.kernels.compiled import lanes
from sannbf_hpc.kernels.compiled.lanes import filled, helper, kernel, load, pointer, store
from sannbf_hpc.kernels.compiled.tables import WIDTH, DrawingTables, Integrals, double_element
from sannbf_hpc.kernels.interface import GUIDE_RANGE, NEGLIGIBLE

# Chances are rounded up to whole steps of 1 / _CERTAIN, so float32 adds them exactly: no bias.
_CERTAIN = 2.0**22
_GOLDEN = (5**0.5 - 1) / 2


@helper
def _hop_parity(below: Any, origin: int, destination: int) -> int:
    """Whether an odd number of particles lies between two spin orbitals of one spin."""
    return below[origin] ^ below[destination] ^ (destination > origin)


@helper
def _double_parity(below: Any, i: int, j: int, a: int, b: int) -> int:
    """The sign of i → a, then of j → b in the string that the first hop left."""
    changed = (i < j) ^ (i < b) ^ (a < j) ^ (a < b)
    return _hop_parity(below, i, a) ^ _hop_parity(below, j, b) ^ changed


@helper
def _write(strings: Any, item: int, length: int, out: Any, count: int, i: int, j: int, a: int, b: int) -> None:
    """Copy a configuration with the bits i, j, a, b flipped. A single excitation gives j = b."""
    for word in range(length):
        flips = (np.int64(i >> 6 == word) << (i & 63)) ^ (np.int64(a >> 6 == word) << (a & 63))
        flips ^= (np.int64(j >> 6 == word) << (j & 63)) ^ (np.int64(b >> 6 == word) << (b & 63))
        out[count * length + word] = strings[item * length + word] ^ flips


@helper
def _ordered_pair(occupied: Any, first: int, second: int, beta: int) -> Any:
    """Two particles, that of the higher spatial orbital first: their orbitals, and where their spins start."""
    i, j = occupied[first], occupied[second]
    shift_i, shift_j = beta * (i >= beta), beta * (j >= beta)
    if i - shift_i < j - shift_j:
        return j - shift_j, i - shift_i, shift_j, shift_i
    return i - shift_i, j - shift_j, shift_i, shift_j


@helper
def _draw(sizes: Any, scale: float, running: Any) -> Any:
    """Each lane adds up its chances, and draws where the sum passes one. A negative size is certain."""
    chances = lanes.ceil(lanes.minimum(lanes.maximum(sizes * scale, sizes * -3e38), _CERTAIN))
    running += chances
    return lanes.lanes_at_least(running, _CERTAIN), chances, running - lanes.at_least(running, _CERTAIN) * _CERTAIN


@helper
def _scale(peaks: Any, count: int, others: float, draws: float) -> float:
    """The factor from sizes to chances, raised for the peaks that are certain and so need one draw only."""
    scale = 0.0
    for _ in range(4):
        certain = rest = filled(peaks, 0.0)
        for index in range(count):
            peak = lanes.maximum(load(peaks, index), 0.0)
            is_certain = lanes.at_least(peak * scale, 1.0)
            certain, rest = certain + is_certain, rest + (1.0 - is_certain) * peak
        scale = max(scale, (draws - lanes.lane_sum(certain)) / max(others + lanes.lane_sum(rest), 1e-20))
    return min(scale, 1e25) * _CERTAIN


@kernel
def _prepare(
    integrals: Integrals,
    tables: DrawingTables,
    configuration: np.ndarray,
    lists: np.ndarray,
    gains: np.ndarray,
    singles: np.ndarray,
    peaks: np.ndarray,
) -> tuple[int, float]:
    """Returns the particles and the diagonal element, and fills in what depends on the configuration.

    `lists`: the occupied spin orbitals, and the parity of those below each. `gains`: the guide's factor
    for arriving in a spin orbital, zero if it is taken; then, for leaving one. `singles` [N, K]: the
    elements of the hops, whose sizes open `peaks`.
    """
    size, padded, beta = len(integrals.one_body), tables.doubles.shape[3], 64 * configuration.shape[1]
    occupied, below, field, particles = lists[0], lists[1], singles[-1], 0
    for q in range(size):
        field[q] = tables.linear[q]
    for spin in range(2):
        for p in range(size):
            below[spin * beta + p] = particles & 1
            if configuration[spin, p >> 6] >> (p & 63) & 1:
                occupied[particles] = spin * beta + p
                particles += 1
                for q in range(size):
                    field[q] += tables.quadratic[p, q]
    mean = 0.0
    for q in range(size):
        mean += field[q] / size
    for q in range(size):
        gains[0, q] = gains[0, beta + q] = math.exp(min(max(field[q] - mean, -GUIDE_RANGE), GUIDE_RANGE))
        gains[1, q] = 1 / gains[0, q]
    for first in range(particles):
        gains[0, occupied[first]] = 0

    energy = 0.0
    for first in range(particles):
        shift = beta * (occupied[first] >= beta)
        p, row = occupied[first] - shift, singles[first]
        for q in range(size):
            row[q] = integrals.one_body[p, q]
        for other in range(particles):
            other_shift = beta * (occupied[other] >= beta)
            added = integrals.fields[int(other_shift == shift), p, occupied[other] - other_shift]
            for q in range(size):
                row[q] += added[q]
        energy += (integrals.one_body[p, p] + row[p]) / 2
        for q in range(padded):
            guessed = 0.0
            if q < size and gains[0, shift + q] > 0 and abs(row[q]) > NEGLIGIBLE:
                guessed = abs(row[q]) * tables.hops[p, q] * gains[0, shift + q] * gains[1, p]
                guessed = -1.0 if abs(row[q]) >= tables.threshold else guessed
            peaks[first * padded + q] = guessed
    return particles, energy


@kernel
def connect_rows(
    integrals: Integrals,
    tables: DrawingTables,
    configurations: np.ndarray,
    draws: float,
    uniform: np.ndarray,
    first_item: int,
    most_in_a_row: int,
    diagonal: np.ndarray,
    source: np.ndarray,
    target: np.ndarray,
    element: np.ndarray,
) -> tuple[int, int]:
    """Fill the outputs from `first_item` on while a row is sure to fit. Returns (next item, elements)."""
    size, length, vectors = len(integrals.one_body), 2 * configurations.shape[2], tables.doubles.shape[3] // WIDTH
    beta, n_pairs, count = 32 * length, len(integrals.two_body), 0
    lists, gains = np.empty((2, 2 * beta), np.int64), np.zeros((3, 2 * beta), np.float32)
    singles, peak_array = np.empty((2 * size + 1, size)), np.empty(2 * size * (size + vectors) * WIDTH, np.float32)
    two_body, pairs, doubles = pointer(integrals.two_body), pointer(integrals.pairs), pointer(tables.doubles)
    strings, out, values = pointer(configurations), pointer(target), pointer(element)
    for item in range(first_item, len(configurations)):
        if count + most_in_a_row > len(element):
            return item, count
        particles, diagonal[item] = _prepare(integrals, tables, configurations[item], lists, gains, singles, peak_array)
        occupied, below, peaks = pointer(lists[0]), pointer(lists[1]), pointer(peak_array)
        arriving, leaving = pointer(gains[0]), pointer(gains[1])
        row_start, n_peaks, others = count, particles * vectors, filled(peaks, 0.0)

        for first in range(particles if tables.threshold > 0 else 0):
            for second in range(first):
                p, q, shift_i, shift_j = _ordered_pair(occupied, first, second, beta)
                equal, total = int(shift_i == shift_j), filled(peaks, 0.0)
                peak, block = total, (equal * n_pairs + pairs[p * size + q]) * size
                for r in range(size):
                    if arriving[shift_i + r] > 0:
                        factor = arriving[shift_i + r] * leaving[p] * leaving[q]
                        for part in range(r // WIDTH + 1 if equal else vectors):
                            sizes = load(doubles, (block + r) * vectors + part) * factor
                            sizes = lanes.maximum(sizes * load(arriving, shift_j // WIDTH + part), 0.0)
                            total, peak = total + sizes, lanes.maximum(peak, sizes)
                store(peaks, n_peaks, peak)
                n_peaks, others = n_peaks + 1, others + (total - peak)
        scale = _scale(peaks, n_peaks, lanes.lane_sum(others), draws)

        for index in range(WIDTH):
            gains[2, index] = math.floor((uniform[item] + index * _GOLDEN) % 1.0 * _CERTAIN)
        running = load(pointer(gains[2]), 0)
        for first in range(particles):
            i = occupied[first]
            for part in range(vectors):
                drawn, chances, running = _draw(load(peaks, first * vectors + part), scale, running)
                while drawn:
                    index, drawn = lanes.lowest_bit(drawn), drawn & (drawn - 1)
                    r = part * WIDTH + index
                    a = beta * (i >= beta) + r
                    _write(strings, item, length, out, count, i, 0, a, 0)
                    values[count] = singles[first, r] * (1 - 2 * _hop_parity(below, i, a))
                    values[count] *= _CERTAIN / lanes.lane(chances, index)
                    count += 1
            for second in range(first):
                p, q, shift_i, shift_j = _ordered_pair(occupied, first, second, beta)
                equal = int(shift_i == shift_j)
                block = (equal * n_pairs + pairs[p * size + q]) * size
                for r in range(size):
                    if arriving[shift_i + r] == 0:
                        continue
                    factor = arriving[shift_i + r] * leaving[p] * leaving[q]
                    for part in range(r // WIDTH + 1 if equal else vectors):
                        sizes = load(doubles, (block + r) * vectors + part) * factor
                        drawn, chances, running = _draw(sizes * load(arriving, shift_j // WIDTH + part), scale, running)
                        while drawn:
                            index, drawn = lanes.lowest_bit(drawn), drawn & (drawn - 1)
                            s = part * WIDTH + index
                            flips = shift_i + p, shift_j + q, shift_i + r, shift_j + s
                            _write(strings, item, length, out, count, flips[0], flips[1], flips[2], flips[3])
                            sign = 1 - 2 * _double_parity(below, flips[0], flips[1], flips[2], flips[3])
                            value = double_element(two_body, pairs, size, p, q, r, s, equal)
                            values[count] = sign * value * (_CERTAIN / lanes.lane(chances, index))
                            count += 1
        for position in range(row_start, count):
            source[position] = item
    return len(configurations), count
