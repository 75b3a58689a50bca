"""Metropolis moves, each by one thread. They propose and decide just as the torch back end does."""

from typing import TypeAlias

import warp as wp

from sannbf_hpc.kernels.composed import MOVES_AT_ONCE
from sannbf_hpc.kernels.interface import MOVES, NEGLIGIBLE
from sannbf_hpc.kernels.warp.integrals import DeviceIntegrals, double_element, spin_of
from sannbf_hpc.kernels.warp.runtime import OPTIONS, Table
from sannbf_hpc.kernels.warp.strings import Strings, copy_row, flip, has, nth_orbital, uniform

wp.set_module_options(OPTIONS)
SINGLE = wp.constant(MOVES.index("single"))
DOUBLE = wp.constant(MOVES.index("double"))
_EXCHANGE = wp.constant(2)  # in place of a spin: the places are those of a lone β
#: The log of the ratio of the proposals, and 1 if anything moved.
Moved: TypeAlias = wp.vec2d
#: [opposite or same spin, i, j, a]: Σ |H| of i → a', j → b over a' ≤ a and all b.
RowSums: TypeAlias = wp.array4d[wp.float64]


@wp.struct
class Walk:
    """`length` moves, of which each MOVES_AT_ONCE take the stream of one of the `keys`.

    `edges` are the running sums of the shares of the kinds. `results` [3, B] has each chain's sign, log and count of
    moves made, `tried` [B] its count of all moves, and `proposals` [B, 2] what it `Moved`.
    """

    length: int
    keys: wp.array[wp.int64]
    tried: wp.array[wp.int32]
    exponent: wp.float64
    edges: wp.vec3d
    numbers: wp.array[wp.int64]
    strings: Strings
    results: Table
    proposed: Strings
    proposals: Table


@wp.func
def pair_weight(integrals: DeviceIntegrals, i: int, a: int, j: int, b: int, is_same_spin: bool) -> wp.float64:
    if a == i or b == j or (is_same_spin and (a == j or b == i)):
        return wp.float64(0.0)
    size = wp.abs(double_element(integrals, i, a, j, b, is_same_spin))
    return wp.where(size > wp.float64(NEGLIGIBLE), size, wp.float64(0.0))


@wp.kernel
def sum_rows(integrals: DeviceIntegrals, sums: RowSums) -> None:
    same, i, j = wp.tid()
    total = wp.float64(0.0)
    for a in range(integrals.orbitals):
        for b in range(integrals.orbitals):
            total += pair_weight(integrals, i, a, j, b, same == 1)
        sums[same, i, j, a] = total


@wp.func
def place_of(integrals: DeviceIntegrals, strings: Strings, row: int, rank: int) -> int:
    """Spin × K + orbital of the particle with so many before it."""
    spin = spin_of(integrals, rank)
    return spin * integrals.orbitals + nth_orbital(strings, row, spin, rank - spin * integrals.n_alpha)


@wp.func
def is_place(strings: Strings, row: int, spin: int, orbital: int) -> bool:
    if spin == _EXCHANGE:
        return has(strings, row, 1, orbital) and not has(strings, row, 0, orbital)
    return not has(strings, row, spin, orbital)


@wp.func
def affinity_sum(integrals: DeviceIntegrals, strings: Strings, row: int, spin: int, origin: int) -> wp.float64:
    total = wp.float64(0.0)
    for orbital in range(integrals.orbitals):
        if is_place(strings, row, spin, orbital):
            total += integrals.affinity[origin, orbital]
    return total


@wp.func
def hop_by_affinity(
    integrals: DeviceIntegrals, strings: Strings, row: int, spin: int, origin: int, chance: wp.float64
) -> Moved:
    forward = affinity_sum(integrals, strings, row, spin, origin)
    if forward == wp.float64(0.0):
        return Moved()
    running = wp.float64(0.0)
    destination = int(0)
    for orbital in range(integrals.orbitals):
        if is_place(strings, row, spin, orbital) and running <= chance * forward:
            running += integrals.affinity[origin, orbital]
            destination = orbital
    for own in range(2):
        if spin == own or spin == _EXCHANGE:
            flip(strings, row, own, origin)
            flip(strings, row, own, destination)
    return Moved(wp.log(forward / affinity_sum(integrals, strings, row, spin, destination)), wp.float64(1.0))


@wp.func
def exchange(integrals: DeviceIntegrals, strings: Strings, row: int, first: wp.float64, second: wp.float64) -> Moved:
    lone = int(0)
    for orbital in range(integrals.orbitals):
        lone += wp.where(has(strings, row, 0, orbital) and not has(strings, row, 1, orbital), 1, 0)
    to_pass = int(first * wp.float64(lone))
    for orbital in range(integrals.orbitals):
        if has(strings, row, 0, orbital) and not has(strings, row, 1, orbital):
            if to_pass == 0:
                return hop_by_affinity(integrals, strings, row, _EXCHANGE, orbital, second)
            to_pass -= 1
    return Moved()


@wp.func
def move_pair(
    integrals: DeviceIntegrals, sums: RowSums, strings: Strings, row: int, first: wp.float64, second: wp.float64
) -> Moved:
    size = integrals.orbitals
    others = integrals.n_alpha + integrals.n_beta - 1
    if others < 1:
        return Moved()
    pair = int(first * wp.float64(others + 1) * wp.float64(others))
    one = place_of(integrals, strings, row, pair // others)
    two = place_of(integrals, strings, row, pair % others + wp.where(pair % others >= pair // others, 1, 0))
    same = wp.where(one // size == two // size, 1, 0)
    i = one % size
    j = two % size
    forward = sums[same, i, j, size - 1]
    if forward == wp.float64(0.0):
        return Moved()
    a = int(0)
    running = wp.float64(0.0)
    while a < size - 1 and sums[same, i, j, a] <= second * forward:
        running = sums[same, i, j, a]
        a += 1
    b = int(-1)
    for orbital in range(size):
        weight = pair_weight(integrals, i, a, j, orbital, same == 1)
        if weight > wp.float64(0.0) and running <= second * forward:
            running += weight
            b = orbital
    if b < 0:
        return Moved()
    if has(strings, row, one // size, a) or has(strings, row, two // size, b):
        return Moved()
    flip(strings, row, one // size, i)
    flip(strings, row, one // size, a)
    flip(strings, row, two // size, j)
    flip(strings, row, two // size, b)
    return Moved(wp.log(forward / sums[same, a, b, size - 1]), wp.float64(1.0))


@wp.func
def propose(
    integrals: DeviceIntegrals,
    sums: RowSums,
    strings: Strings,
    row: int,
    kind: int,
    first: wp.float64,
    second: wp.float64,
) -> Moved:
    """Changes the row in place."""
    particles = integrals.n_alpha + integrals.n_beta
    if kind == DOUBLE:
        return move_pair(integrals, sums, strings, row, first, second)
    if kind != SINGLE:
        return exchange(integrals, strings, row, first, second)
    if particles == 0:
        return Moved()
    place = place_of(integrals, strings, row, int(first * wp.float64(particles)))
    return hop_by_affinity(integrals, strings, row, place // integrals.orbitals, place % integrals.orbitals, second)


@wp.func
def random_number(walk: Walk, row: int, purpose: int) -> wp.float64:
    """One of the four of this chain's present move."""
    block = walk.tried[row] // MOVES_AT_ONCE
    moves = wp.min(MOVES_AT_ONCE, walk.length - block * MOVES_AT_ONCE)
    return uniform(walk.keys[block], walk.numbers[row], purpose * moves + walk.tried[row] % MOVES_AT_ONCE)


@wp.kernel
def begin_move(integrals: DeviceIntegrals, sums: RowSums, walk: Walk) -> None:
    row = wp.tid()
    share = random_number(walk, row, 0) * walk.edges[2]
    kind = wp.where(walk.edges[0] <= share, 1, 0) + wp.where(walk.edges[1] <= share, 1, 0)
    first = random_number(walk, row, 1)
    second = random_number(walk, row, 2)
    copy_row(walk.strings, row, walk.proposed, row)
    moved = propose(integrals, sums, walk.proposed, row, kind, first, second)
    walk.proposals[row, 0] = moved[0]
    walk.proposals[row, 1] = moved[1]


@wp.kernel
def end_move(walk: Walk, signs: wp.array[wp.float64], logs: wp.array[wp.float64]) -> None:
    """Given the amplitudes of the proposals."""
    row = wp.tid()
    gain = (logs[row] - walk.results[1, row]) * walk.exponent + walk.proposals[row, 0]
    chance = random_number(walk, row, 3)
    walk.tried[row] = walk.tried[row] + 1
    is_taken = wp.log(chance) < gain or walk.results[0, row] == wp.float64(0.0)
    if is_taken and logs[row] < wp.float64(wp.inf):
        copy_row(walk.proposed, row, walk.strings, row)
        walk.results[0, row] = signs[row]
        walk.results[1, row] = logs[row]
        walk.results[2, row] = walk.results[2, row] + walk.proposals[row, 1]
