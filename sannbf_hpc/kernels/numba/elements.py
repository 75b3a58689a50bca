"""Slater–Condon elements of a batch of determinants: the large ones listed, the small ones drawn.

A row is scanned twice, sixteen elements at a time: once to find the scale at which about the wanted
number is drawn, and once to draw. Only the elements that are drawn are computed in full. Spin orbitals
are numbered by their bit in the configuration, so β starts at 64 W.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from sannbf_hpc.kernels.interface import GUIDE_RANGE, NEGLIGIBLE
from sannbf_hpc.kernels.numba import lanes
from sannbf_hpc.kernels.numba.lanes import aligned, filled, helper, kernel, load, pointer, routine, store
from sannbf_hpc.kernels.numba.strings import list_bits
from sannbf_hpc.kernels.numba.tables import WIDTH, DrawingTables, Integrals, double_element

# Chances are rounded up to whole steps of 1 / _CERTAIN, so float32 adds them exactly: no bias.
_CERTAIN = 2.0**22
_PAIRS_FOR_THE_SCALE = 300  # any scale is unbiased, so a sample of the pairs is enough to find it
_GOLDEN = (5**0.5 - 1) / 2


class Scratch(NamedTuple):
    """Made outside the kernel: Numba frees an array once only a raw pointer to it is left."""

    lists: np.ndarray
    gains: np.ndarray
    singles: np.ndarray
    arrivals: np.ndarray
    peaks: np.ndarray
    hits: np.ndarray
    hit_chances: np.ndarray


def scratch_for(integrals: Integrals, tables: DrawingTables) -> Scratch:
    (size, padded), places = integrals.one_body.shape, len(tables.places)
    bits, arrivals = 128 * -(-size // 64), aligned(2 * places, np.float32)
    arrivals[:] = 0
    return Scratch(
        np.empty((2, bits), np.int64), np.zeros((3, bits), np.float32), np.empty((2 * size, padded)), arrivals,
        aligned(2 * size * (size + size // WIDTH + 1) * WIDTH, np.float32), np.empty(places, np.int64),
        aligned(places, np.float32),
    )  # fmt: skip


@helper
def hop_parity(below: Any, origin: int, destination: int) -> int:
    """Whether an odd number of particles lies between two spin orbitals of one spin."""
    return below[origin] ^ below[destination] ^ (destination > origin)


@helper
def double_parity(below: Any, i: int, j: int, a: int, b: int) -> int:
    """The sign of i → a, then of j → b in the string that the first hop left."""
    changed = (i < j) ^ (i < b) ^ (a < j) ^ (a < b)
    return hop_parity(below, i, a) ^ hop_parity(below, j, b) ^ changed


@helper
def _write(strings: Any, item: int, length: int, out: Any, count: int, i: int, j: int, a: int, b: int) -> None:
    """Copy a configuration with the bits i, j, a, b flipped. A single excitation gives j = b."""
    if length == 2:  # a loop this short would cost more than its work
        for word in range(2):
            out[2 * count + word] = strings[2 * item + word] ^ _flips(word, i, j, a, b)
    else:
        for word in range(length):
            out[count * length + word] = strings[item * length + word] ^ _flips(word, i, j, a, b)


@helper
def _flips(word: int, i: int, j: int, a: int, b: int) -> np.int64:
    flips = (np.int64(i >> 6 == word) << (i & 63)) ^ (np.int64(a >> 6 == word) << (a & 63))
    return flips ^ (np.int64(j >> 6 == word) << (j & 63)) ^ (np.int64(b >> 6 == word) << (b & 63))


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
def _scale(peaks: Any, singles: int, count: int, others: float, stride: int, draws: float) -> float:
    """The factor from sizes to chances, raised for the peaks that are certain and so need one draw only.

    The peaks after the `singles`, and the `others`, stand for `stride` times as many.
    """
    scale = 0.0
    for _ in range(4):
        certain = rest = filled(peaks, 0.0)
        for index in range(count):
            peak = lanes.maximum(load(peaks, index), 0.0)
            is_certain = lanes.at_least(peak * scale, 1.0)
            weight = 1.0 if index < singles else float(stride)
            certain, rest = certain + is_certain * weight, rest + (1.0 - is_certain) * peak * weight
        scale = max(scale, (draws - lanes.lane_sum(certain)) / max(stride * others + lanes.lane_sum(rest), 1e-20))
    return min(scale, 1e25) * _CERTAIN


@routine
def _occupy(tables: DrawingTables, strings: Any, first: int, words: int, lists: np.ndarray, gains: np.ndarray) -> int:
    """Returns the particles.

    `lists`: the occupied spin orbitals, and the parity of those below each. `gains`: the guide's factor
    for arriving in a spin orbital, zero if it is taken; then, for leaving one.
    """
    size, beta, occupied = len(tables.linear), 64 * words, pointer(lists)
    particles, mean = list_bits(strings, first, 2 * words, 0, occupied, 0, 1), 0.0
    for q in range(size):
        field = tables.linear[q]
        for particle in range(particles):
            field += tables.quadratic[q, occupied[particle] - beta * (occupied[particle] >= beta)]
        gains[1, q], mean = field, mean + field / size
    for q in range(size):
        gains[0, q] = gains[0, beta + q] = math.exp(min(max(gains[1, q] - mean, -GUIDE_RANGE), GUIDE_RANGE))
        gains[1, q] = 1 / gains[0, q]
    for particle in range(particles):
        gains[0, occupied[particle]] = 0
    parity = 0
    for shift in (0, beta):
        for p in range(shift, shift + size):
            lists[1, p] = parity
            parity ^= strings[first + (p >> 6)] >> (p & 63) & 1
    return particles


@routine
def _singles(
    integrals: Integrals,
    tables: DrawingTables,
    occupied: Any,
    particles: int,
    gains: np.ndarray,
    singles: np.ndarray,
    peaks: Any,
) -> float:
    """Returns the diagonal element. `singles` [N, K] gets the elements of the hops, and `peaks` their sizes."""
    size, beta, vectors = len(integrals.one_body), gains.shape[1] // 2, singles.shape[1] * 2 // WIDTH
    fields, padded, energy = pointer(integrals.fields), -(-size // WIDTH) * WIDTH, 0.0
    for first in range(particles):
        shift = beta * (occupied[first] >= beta)
        p = occupied[first] - shift
        for part in range(vectors):
            total = load(pointer(integrals.one_body), p * vectors + part)
            for other in range(particles):
                other_shift = beta * (occupied[other] >= beta)
                row = (int(other_shift == shift) * size + p) * size + occupied[other] - other_shift
                total += load(fields, row * vectors + part)
            store(pointer(singles), first * vectors + part, total)
        energy += (integrals.one_body[p, p] + singles[first, p]) / 2
        row, hops, arriving, leaving = pointer(singles[first]), pointer(tables.hops[p]), pointer(gains), gains[1, p]
        for q in range(size):
            value = abs(row[q])
            guessed = -1.0 if value >= tables.threshold else value * hops[q] * leaving
            peaks[first * padded + q] = guessed * arriving[shift + q] * (value > NEGLIGIBLE)
        for q in range(size, padded):
            peaks[first * padded + q] = 0
    return energy


@routine
def _pair_arrivals(tables: DrawingTables, arriving: Any, beta: int, out: Any) -> None:
    """[2, places]: the guide's factor for arriving in each place, where the first spin is α, and where it is β."""
    size, places = len(tables.linear), len(tables.places)
    for spin in range(2):
        own, other, at = spin * beta, beta - spin * beta, spin * places + tables.equal_start * WIDTH
        for a in range(size):
            factor = arriving[own + a]
            for b in range(size):
                out[spin * places + a * size + b] = factor * arriving[other + b]
            for b in range(a):
                out[at + b] = factor * arriving[own + b]
            at += a


@helper
def _places_of(tables: DrawingTables, pair: int, shift_i: int, shift_j: int) -> Any:
    """A pair's first and last vector of places, and where its rows of the table and of the arrivals start."""
    vectors, equal = len(tables.places) // WIDTH, shift_i == shift_j
    return tables.equal_start * equal, vectors if equal else tables.equal_start, pair * vectors, vectors * (shift_i > 0)


@kernel
def connect_rows(
    integrals: Integrals,
    tables: DrawingTables,
    scratch: Scratch,
    configurations: np.ndarray,
    draws: float,
    uniform: np.ndarray,
    first_item: int,
    most_in_a_row: int,
    diagonal: np.ndarray,
    source: np.ndarray,
    target: np.ndarray,
    element: np.ndarray,
    guessed: np.ndarray,
) -> tuple[int, int]:
    """Fill the outputs from `first_item` on while a row is sure to fit. Returns (next item, elements)."""
    size, length = len(integrals.one_body), 2 * configurations.shape[2]
    beta, vectors, count = 32 * length, -(-size // WIDTH), 0
    lists, gains, singles = scratch.lists, scratch.gains, scratch.singles
    arrivals, hit_chances, peaks = pointer(scratch.arrivals), pointer(scratch.hit_chances), pointer(scratch.peaks)
    two_body, pairs, doubles = pointer(integrals.two_body), pointer(integrals.pairs), pointer(tables.doubles)
    strings, out, values, hits = pointer(configurations), pointer(target), pointer(element), pointer(scratch.hits)
    occupied, below, leaving, places = pointer(lists), pointer(lists[1]), pointer(gains[1]), pointer(tables.places)
    can_leave = pointer(integrals.can_leave)
    item = first_item
    while item < len(configurations) and count + most_in_a_row <= len(element):
        particles = _occupy(tables, strings, item * length, length // 2, lists, gains)
        diagonal[item] = _singles(integrals, tables, occupied, particles, gains, singles, peaks)
        _pair_arrivals(tables, pointer(gains), beta, arrivals)
        row_start, n_peaks, others = count, particles * vectors, filled(peaks, 0.0)

        stride = max(particles * (particles - 1) // (2 * _PAIRS_FOR_THE_SCALE), 1)
        for first in range(particles if tables.threshold > 0 else 0):
            for second in range(first // 2 % stride, first, stride):
                p, q, shift_i, shift_j = _ordered_pair(occupied, first, second, beta)
                if not can_leave[pairs[p * size + q]]:
                    continue
                low, high, row, arrival = _places_of(tables, pairs[p * size + q], shift_i, shift_j)
                total = peak = filled(peaks, 0.0)
                for part in range(low, high):
                    sizes = lanes.maximum(load(doubles, row + part) * load(arrivals, arrival + part), 0.0)
                    total, peak = total + sizes, lanes.maximum(peak, sizes)
                store(peaks, n_peaks, peak * (leaving[p] * leaving[q]))
                n_peaks, others = n_peaks + 1, others + (total - peak) * (leaving[p] * leaving[q])
        scale = _scale(peaks, particles * vectors, n_peaks, lanes.lane_sum(others), stride, draws)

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
                    values[count] = singles[first, r] * (1 - 2 * hop_parity(below, i, a))
                    values[count] *= _CERTAIN / lanes.lane(chances, index)
                    guessed[count] = peaks[first * vectors * WIDTH + r] * (_CERTAIN / lanes.lane(chances, index))
                    count += 1
            for second in range(first):
                p, q, shift_i, shift_j = _ordered_pair(occupied, first, second, beta)
                if not can_leave[pairs[p * size + q]]:
                    continue
                low, high, row, arrival = _places_of(tables, pairs[p * size + q], shift_i, shift_j)
                own_scale, n_hits = min(scale * leaving[p] * leaving[q], 1e37), 0
                for part in range(low, high):  # with no branch, since it would be guessed wrong
                    sizes = load(doubles, row + part) * load(arrivals, arrival + part)
                    drawn, chances, running = _draw(sizes, own_scale, running)
                    store(hit_chances, n_hits, chances)
                    hits[n_hits] = part << WIDTH | drawn
                    n_hits += drawn != 0
                for hit in range(n_hits):
                    part, drawn = hits[hit] >> WIDTH, hits[hit] & (1 << WIDTH) - 1
                    while drawn:
                        index, drawn = lanes.lowest_bit(drawn), drawn & (drawn - 1)
                        r, s = places[part * WIDTH + index] >> 8, places[part * WIDTH + index] & 255
                        flips = shift_i + p, shift_j + q, shift_i + r, shift_j + s
                        _write(strings, item, length, out, count, flips[0], flips[1], flips[2], flips[3])
                        sign = 1 - 2 * double_parity(below, flips[0], flips[1], flips[2], flips[3])
                        value = double_element(two_body, pairs, size, p, q, r, s, int(shift_i == shift_j))
                        weight = _CERTAIN / hit_chances[hit * WIDTH + index]
                        values[count] = sign * value * weight
                        guess = doubles[(row + part) * WIDTH + index] * arrivals[(arrival + part) * WIDTH + index]
                        guessed[count] = guess * leaving[p] * leaving[q] * weight
                        count += 1
        source[row_start:count] = item
        item += 1
    return item, count
