"""The control variate of the local energy: the row of H, applied to the state with a sample's orbitals frozen.

That state is a sum of plain determinants. In term t, putting the empty spin orbital a in the place of particle i
multiplies the determinant by G_t[a, i], where G_t = Φ_t M_t⁻¹, and two replacements give a 2 × 2 minor of G_t. So
the whole row has a closed sum. Each term takes two lanes, one for each product of a minor.
"""

from typing import Any, NamedTuple

import numpy as np

from sannbf_hpc.hamiltonian.integrals import Hamiltonian
from sannbf_hpc.kernels.interface import LARGEST_REPLACEMENT, DeterminantSum
from sannbf_hpc.kernels.numba import lanes
from sannbf_hpc.kernels.numba.determinants import normalized
from sannbf_hpc.kernels.numba.elements import double_parity, hop_parity
from sannbf_hpc.kernels.numba.lanes import aligned, filled, helper, kernel, load, pointer, routine, store
from sannbf_hpc.kernels.numba.strings import list_bits
from sannbf_hpc.kernels.numba.tables import WIDTH, Integrals

_TERMS_IN_A_VECTOR = WIDTH // 2


class Terms(NamedTuple):
    """The terms of all sets, in groups that fill a vector. The last axis is the lanes.

    `spinors` is [groups, 2, N, lanes], `coefficients` and `sets` are [groups, lanes], and `first_half` is 1 or 0.
    """

    spinors: np.ndarray
    coefficients: np.ndarray
    sets: np.ndarray
    first_half: np.ndarray


class FrozenScratch(NamedTuple):
    """`matrices` [groups, 2K · N vectors] has the occupied rows first, and ends as G in the empty ones."""

    matrices: np.ndarray
    weights: np.ndarray
    powers: np.ndarray
    vectors: np.ndarray
    fock: np.ndarray
    lists: np.ndarray


def pair_blocks(hamiltonian: Hamiltonian) -> np.ndarray:
    """[pair p ≥ q, a, b]: (pa|qb)."""
    pairs = hamiltonian.pairs
    two_body = hamiltonian.two_body.astype(np.float32)
    return np.concatenate([two_body[row[None, :, None], pairs[: p + 1, None, :]] for p, row in enumerate(pairs)])


def laid_out_terms(form: DeterminantSum) -> Terms:
    count = form.sets * form.spin.terms
    numbers = np.arange(count + -count % _TERMS_IN_A_VECTOR).reshape(-1, _TERMS_IN_A_VECTOR)
    numbers = np.hstack([numbers, numbers])
    sets, terms = np.divmod(numbers % count, form.spin.terms)
    spinors = np.ascontiguousarray(form.spin.spinors[terms].transpose(0, 3, 2, 1), np.float32)
    coefficients = form.spin.coefficients[terms] / np.abs(form.spin.coefficients).max() * (numbers < count)
    first_half = np.arange(WIDTH) < _TERMS_IN_A_VECTOR
    return Terms(spinors, coefficients.astype(np.float32), sets, first_half.astype(np.float32))


def scratch_for(form: DeterminantSum, terms: Terms) -> FrozenScratch:
    groups = len(terms.sets)
    size = form.sector.orbitals
    matrices = aligned(groups * 2 * size * form.sector.particles * WIDTH, np.float32).reshape(groups, -1)
    weights = np.empty((groups, WIDTH), np.float32)
    lists = np.empty((5, 128 * form.sector.words), np.int64)
    return FrozenScratch(
        matrices, weights, weights.copy(), aligned(2 * size * WIDTH, np.float32), np.empty(size), lists
    )


@routine
def _list_rows(strings: Any, first: int, words: int, size: int, lists: np.ndarray) -> int:
    """`lists`: the spin orbital of each row, the row of each spin orbital, and the parity of the particles below it."""
    particles = list_bits(strings, first, 2 * words, 0, pointer(lists), 0, 1)
    occupied = parity = 0
    empty = particles
    for shift in (0, 64 * words):
        for bit in range(shift, shift + size):
            lists[2, bit] = parity
            if strings[first + (bit >> 6)] >> (bit & 63) & 1:
                lists[1, bit] = occupied
                occupied += 1
                parity ^= 1
            else:
                lists[1, bit] = empty
                lists[0, empty] = bit
                empty += 1
    return particles


@routine
def _fill_rows(orbitals: np.ndarray, beta_row: int, terms: Terms, group: int, bits: Any, beta: int, work: Any) -> None:
    sets, rows, particles = orbitals.shape
    for row in range(2 * (rows - beta_row)):
        spin = int(bits[row] >= beta)
        source = bits[row] + spin * (beta_row - beta)
        spinors = pointer(terms.spinors[group, spin])
        for column in range(particles):
            at = row * particles + column
            if sets == 1:
                store(work, at, load(spinors, column) * orbitals[0, source, column])
            else:
                for lane in range(WIDTH):
                    value = orbitals[terms.sets[group, lane], source, column]
                    work[at * WIDTH + lane] = spinors[column * WIDTH + lane] * value


@helper
def _reflect_two(work: Any, mirror: int, first: int, second: int, length: int, scale: Any) -> None:
    """The two rows may be the same one."""
    a = b = filled(work, 0.0)
    for j in range(length):
        a += load(work, mirror + j) * load(work, first + j)
        b += load(work, mirror + j) * load(work, second + j)
    a *= scale
    b *= scale
    for j in range(length):
        x = load(work, first + j) - a * load(work, mirror + j)
        y = load(work, second + j) - b * load(work, mirror + j)
        store(work, first + j, x)
        store(work, second + j, y)


@routine
def _replacements(work: Any, rows: int, size: int, inverses: Any, weight: Any, power: Any) -> None:
    """Turn the empty rows into G, by Householder reflections. The determinant multiplies weight · 2^power."""
    value = load(weight, 0)
    shift = filled(work, 0.0)
    for step in range(size):
        mirror = step * (size + 1)
        head = load(work, mirror)
        square = head * head
        for j in range(1, size - step):
            square += load(work, mirror + j) * load(work, mirror + j)
        pivot = lanes.copysign(lanes.maximum(lanes.sqrt(square), 1e-15), head)
        store(work, mirror, head + pivot)
        store(inverses, step, -1.0 / pivot)
        value, shift = normalized(value * pivot, shift)
        scale = 1.0 / (pivot * (head + pivot))
        last = (rows - 1) * size + step
        for row in range(mirror + size, last + 1, 2 * size):
            _reflect_two(work, mirror, row, min(row + size, last), size - step, scale)

    largest = filled(work, 0.0)
    for row in range(size * size, rows * size, size):
        for column in range(size - 1, -1, -1):
            entry = load(work, row + column) * load(inverses, column)
            entry = lanes.minimum(lanes.maximum(entry, -LARGEST_REPLACEMENT), LARGEST_REPLACEMENT)
            largest = lanes.maximum(largest, lanes.copysign(entry, 1.0))
            store(work, row + column, entry)
            for j in range(column):
                store(work, row + j, load(work, row + j) - entry * load(work, column * size + j))
    store(weight, 0, value * (1.0 - lanes.at_least(largest, LARGEST_REPLACEMENT)))
    store(power, 0, shift)


@routine
def _normalize(weights: np.ndarray, powers: np.ndarray) -> bool:
    """To each term's share of Ψ. Returns whether the terms leave anything to share."""
    top = powers.max()
    total = size = 0.0
    for group in range(len(weights)):
        shares = load(pointer(weights), group) * lanes.power_of_two(load(pointer(powers), group) - top)
        store(pointer(weights), group, shares)
        total += lanes.lane_sum(shares) / 2
        size += lanes.lane_sum(lanes.copysign(shares, 1.0))
    if not abs(total) * LARGEST_REPLACEMENT > size:
        return False
    for group in range(len(weights)):
        store(pointer(weights), group, load(pointer(weights), group) / total)
    return True


@routine
def _all_singles(integrals: Integrals, scratch: FrozenScratch, counts: tuple[int, int, int], beta: int) -> float:
    size, particles, n_alpha = counts
    bits = pointer(scratch.lists)
    fock = scratch.fock
    total = filled(pointer(scratch.weights), 0.0)
    for i in range(particles):
        shift = beta * (i >= n_alpha)
        p = bits[i] - shift
        for a in range(size):
            fock[a] = integrals.one_body[p, a]
        for other in range(particles):
            other_shift = beta * (other >= n_alpha)
            field = pointer(integrals.fields[int(other_shift == shift), p, bits[other] - other_shift])
            for a in range(size):
                fock[a] += field[a]
        low, high = _empty_rows(counts, i)
        for group in range(len(scratch.weights)):
            work = pointer(scratch.matrices[group])
            part = filled(work, 0.0)
            for row in range(low, high):
                part += load(work, row * particles + i) * fock[bits[row] - shift]
            total += part * load(pointer(scratch.weights), group)
    return lanes.lane_sum(total) / 2


@helper
def _empty_rows(counts: tuple[int, int, int], particle: int) -> tuple[int, int]:
    """The range of those with this particle's spin."""
    size, particles, n_alpha = counts
    middle = particles + size - n_alpha
    return (particles, middle) if particle < n_alpha else (middle, 2 * size)


@helper
def _left_factor(work: Any, row: int, i: int, j: int, half: Any) -> Any:
    return half * load(work, row + i) - (1.0 - half) * load(work, row + j)


@routine
def _all_doubles(
    blocks: np.ndarray, can_leave: Any, first_half: Any, scratch: FrozenScratch, group: int, counts: Any, beta: int
) -> float:
    """Σ over i < j, a and b of (ia|jb) (G_ai G_bj − G_aj G_bi), which for equal spins includes the exchange."""
    size, particles, _ = counts
    work = pointer(scratch.matrices[group])
    right = pointer(scratch.vectors)
    spatial = pointer(scratch.lists[3])
    for row in range(2 * size):
        spatial[row] = scratch.lists[0, row] % beta
    half = load(first_half, 0)
    total = filled(work, 0.0)
    for first in range(particles):
        for second in range(first):
            i, j = (first, second) if spatial[first] >= spatial[second] else (second, first)
            pair = spatial[i] * (spatial[i] + 1) // 2 + spatial[j]
            if not can_leave[pair]:
                continue
            block = pointer(blocks[pair])
            a_low, a_high = _empty_rows(counts, i)
            b_low, b_high = _empty_rows(counts, j)
            for b in range(b_low, b_high):
                store(right, b, half * load(work, b * particles + j) + (1.0 - half) * load(work, b * particles + i))
            part = filled(work, 0.0)
            for a in range(a_low, a_high, 4):
                at_0 = spatial[a] * size
                at_1 = spatial[min(a + 1, a_high - 1)] * size
                at_2 = spatial[min(a + 2, a_high - 1)] * size
                at_3 = spatial[min(a + 3, a_high - 1)] * size
                sum_0 = sum_1 = sum_2 = sum_3 = filled(work, 0.0)
                for b in range(b_low, b_high):
                    factor = load(right, b)
                    sum_0 += factor * block[at_0 + spatial[b]]
                    sum_1 += factor * block[at_1 + spatial[b]]
                    sum_2 += factor * block[at_2 + spatial[b]]
                    sum_3 += factor * block[at_3 + spatial[b]]
                part += sum_0 * _left_factor(work, a * particles, i, j, half)
                if a + 1 < a_high:
                    part += sum_1 * _left_factor(work, (a + 1) * particles, i, j, half)
                if a + 2 < a_high:
                    part += sum_2 * _left_factor(work, (a + 2) * particles, i, j, half)
                if a + 3 < a_high:
                    part += sum_3 * _left_factor(work, (a + 3) * particles, i, j, half)
            total += part
    return lanes.lane_sum(total * load(pointer(scratch.weights), group))


@routine
def _list_changes(source: Any, target: Any, length: int, scratch: FrozenScratch) -> int:
    """Return the excitation's rank. The last of the `lists` gets the spin orbitals that empty, and those that fill."""
    changed = pointer(scratch.lists[4])
    masks = pointer(scratch.lists[3])
    for word in range(length):
        masks[word] = source[word] & ~target[word]
        masks[length + word] = target[word] & ~source[word]
    rank = list_bits(masks, 0, length, 0, changed, 0, 1)
    list_bits(masks, length, length, 0, changed, rank, 1)
    return rank


@helper
def _exponent(curvature: np.ndarray, changed: Any, rank: int, beta: int) -> float:
    i, j = changed[0] - beta * (changed[0] >= beta), changed[rank - 1] - beta * (changed[rank - 1] >= beta)
    a = changed[rank] - beta * (changed[rank] >= beta)
    b = changed[2 * rank - 1] - beta * (changed[2 * rank - 1] >= beta)
    total = curvature[i, i] + curvature[a, a] - 2 * curvature[i, a]
    if rank == 2:
        total += curvature[j, j] + curvature[b, b] - 2 * curvature[j, b]
        total += 2 * (curvature[i, j] + curvature[a, b] - curvature[i, b] - curvature[j, a])
    return total


@routine
def _frozen_ratio(rank: int, particles: int, scratch: FrozenScratch) -> float:
    """Of the single or double excitation that was listed last, with its fermion sign."""
    changed = pointer(scratch.lists[4])
    rows = pointer(scratch.lists[1])
    below = pointer(scratch.lists[2])
    i, j = rows[changed[0]], rows[changed[rank - 1]]
    a, b = rows[changed[rank]] * particles, rows[changed[2 * rank - 1]] * particles
    total = filled(pointer(scratch.weights), 0.0)
    for group in range(len(scratch.weights)):
        work = pointer(scratch.matrices[group])
        minor = load(work, a + i)
        if rank == 2:
            minor = minor * load(work, b + j) - load(work, a + j) * load(work, b + i)
        total += minor * load(pointer(scratch.weights), group)
    if rank == 1:
        return (0.5 - hop_parity(below, changed[0], changed[1])) * lanes.lane_sum(total)
    return (0.5 - double_parity(below, changed[0], changed[1], changed[2], changed[3])) * lanes.lane_sum(total)


@kernel
def frozen_rows(
    integrals: Integrals,
    blocks: np.ndarray,
    curvature: np.ndarray,
    terms: Terms,
    scratch: FrozenScratch,
    orbitals: np.ndarray,
    n_alpha: int,
    configurations: np.ndarray,
    bounds: np.ndarray,
    targets: np.ndarray,
    sums: np.ndarray,
    drawn: np.ndarray,
) -> None:
    """Fill `sums` [B], and `drawn` [2, targets] with ratios and exponents. Both come zeroed.

    Sample b's targets lie from bounds[b] to bounds[b + 1].
    """
    size = len(integrals.one_body)
    words = configurations.shape[2]
    beta_row = orbitals.shape[2] - size
    can_leave = pointer(integrals.can_leave)
    for item in range(len(configurations)):
        particles = _list_rows(pointer(configurations), 2 * item * words, words, size, scratch.lists)
        for group in range(len(terms.sets)):
            work = pointer(scratch.matrices[group])
            _fill_rows(orbitals[item], beta_row, terms, group, pointer(scratch.lists), 64 * words, work)
            weight = pointer(scratch.weights[group])
            store(weight, 0, load(pointer(terms.coefficients), group))
            _replacements(work, 2 * size, particles, pointer(scratch.vectors), weight, pointer(scratch.powers[group]))
        if not _normalize(scratch.weights, scratch.powers):
            continue
        counts = size, particles, n_alpha
        sums[item] = _all_singles(integrals, scratch, counts, 64 * words)
        for group in range(len(terms.sets)):
            sums[item] += _all_doubles(blocks, can_leave, pointer(terms.first_half), scratch, group, counts, 64 * words)
        for entry in range(bounds[item], bounds[item + 1]):
            rank = _list_changes(pointer(configurations[item]), pointer(targets[entry]), 2 * words, scratch)
            drawn[0, entry] = _frozen_ratio(rank, particles, scratch)
            drawn[1, entry] = _exponent(curvature, pointer(scratch.lists[4]), rank, 64 * words)
