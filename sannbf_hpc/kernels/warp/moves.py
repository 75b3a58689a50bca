"""Metropolis moves, each by one thread. They propose and decide just as the torch back end does.

A card has few of these threads, and so waits for each load. The loops over orbitals are therefore C++ that loads eight
numbers at a time, whether it needs them or not.
"""

from typing import TypeAlias

import warp as wp

from sannbf_hpc.kernels.composed import MOVES_AT_ONCE
from sannbf_hpc.kernels.interface import MOVES, NEGLIGIBLE
from sannbf_hpc.kernels.warp.integrals import DeviceIntegrals, double_element, pair_of, spin_of
from sannbf_hpc.kernels.warp.runtime import OPTIONS, Table
from sannbf_hpc.kernels.warp.strings import Strings, copy_row, flip, has, nth_bit, nth_orbital, population, uniform

wp.set_module_options(OPTIONS)
SINGLE = wp.constant(MOVES.index("single"))
DOUBLE = wp.constant(MOVES.index("double"))
_EXCHANGE = wp.constant(2)  # in place of a spin: the places are those of a lone β
#: The log of the ratio of the proposals, and 1 if anything moved.
Moved: TypeAlias = wp.vec2d
#: [opposite or same spin, i, j, a]: Σ |H| of i → a', j → b over a' ≤ a and all b.
RowSums: TypeAlias = wp.array4d[wp.float64]
#: A running sum of weights, and the last orbital that was added to it, or −1.
Passed: TypeAlias = wp.vec2d

_PASSED = """
double running = passed[0], last = passed[1];
for (int start = 0; start < count; start += 8) {
    double weights[8];
    #pragma unroll
    for (int c = 0; c < 8; ++c) {
        const int b = wp::min(start + c, count - 1);
        weights[c] = %s;
    }
    #pragma unroll
    for (int c = 0; c < 8; ++c) {
        const int b = start + c;
        if (b < count && (%s) && running <= limit) running += weights[c], last = first + b;
    }
}
return wp::vec_t<2, double>(running, last);
"""
_AFFINITY = "table.data[row * table.shape[1] + first + b]"
_PAIR = """wp::abs(table.data[(size_t)rows[0] * table.shape[1] + columns[0] + b]
    - same * table.data[(size_t)rows[1] * table.shape[1] + columns[1] + b])"""


@wp.func_native(_PASSED % (_AFFINITY, "places >> b & 1"))
def pass_places(
    table: Table, row: int, first: int, count: int, places: wp.int64, passed: Passed, limit: wp.float64
) -> Passed:
    """Add the row's weights at the `places` among so many orbitals from the `first`, until they exceed the `limit`."""
    ...


@wp.func_native(
    "const int first = 0;" + _PASSED % (_PAIR, f"b != barred[0] && b != barred[1] && weights[c] > {NEGLIGIBLE}")
)
def pass_pairs(
    table: Table,
    rows: wp.vec2i,
    columns: wp.vec2i,
    same: wp.float64,
    barred: wp.vec2i,
    count: int,
    passed: Passed,
    limit: wp.float64,
) -> Passed:
    """The same for the `pair_weight` of each b, whose direct and exchange integrals begin at these places."""
    ...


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
def lone(strings: Strings, row: int, spin: int, word: int) -> wp.int64:
    return strings[row, spin, word] & ~strings[row, 1 - spin, word]


@wp.func
def pass_affinities(
    integrals: DeviceIntegrals, strings: Strings, row: int, spin: int, origin: int, limit: wp.float64
) -> Passed:
    passed = Passed(wp.float64(0.0), wp.float64(-1.0))
    for word in range(strings.shape[2]):
        places = wp.where(spin == _EXCHANGE, lone(strings, row, 1, word), ~strings[row, spin & 1, word])
        count = wp.min(integrals.orbitals - 64 * word, 64)
        passed = pass_places(integrals.affinity, origin, 64 * word, count, places, passed, limit)
    return passed


@wp.func
def hop_by_affinity(
    integrals: DeviceIntegrals, strings: Strings, row: int, spin: int, origin: int, chance: wp.float64
) -> Moved:
    forward = pass_affinities(integrals, strings, row, spin, origin, wp.float64(wp.inf))[0]
    if forward == wp.float64(0.0):
        return Moved()
    destination = int(pass_affinities(integrals, strings, row, spin, origin, chance * forward)[1])
    for own in range(2):
        if spin == own or spin == _EXCHANGE:
            flip(strings, row, own, origin)
            flip(strings, row, own, destination)
    backward = pass_affinities(integrals, strings, row, spin, destination, wp.float64(wp.inf))[0]
    return Moved(wp.log(forward / backward), wp.float64(1.0))


@wp.func
def lone_alpha(strings: Strings, row: int, chance: wp.float64) -> int:
    """The orbital of one of them, or −1 if there is none."""
    count = int(0)
    for word in range(strings.shape[2]):
        count += population(lone(strings, row, 0, word))
    rank = int(chance * wp.float64(count))
    for word in range(strings.shape[2]):
        bits = lone(strings, row, 0, word)
        if rank < population(bits):
            return 64 * word + nth_bit(bits, rank)
        rank -= population(bits)
    return -1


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
    limit = second * forward
    a = int(0)
    highest = int(size - 1)
    while a < highest:
        middle = (a + highest) // 2
        if sums[same, i, j, middle] <= limit:
            a = middle + 1
        else:
            highest = middle
    if a == i or (same == 1 and a == j):
        return Moved()
    passed = Passed(wp.where(a > 0, sums[same, i, j, wp.max(a - 1, 0)], wp.float64(0.0)), wp.float64(-1.0))
    rows = wp.vec2i(pair_of(i, a), pair_of(j, a))
    columns = wp.vec2i(j * size, i * size)
    barred = wp.vec2i(j, wp.where(same == 1, i, j))
    b = int(pass_pairs(integrals.two_body, rows, columns, wp.float64(same), barred, size, passed, limit)[1])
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
    spin = int(_EXCHANGE)
    origin = int(-1)
    if kind != SINGLE:
        origin = lone_alpha(strings, row, first)
    elif particles > 0:
        place = place_of(integrals, strings, row, int(first * wp.float64(particles)))
        spin = place // integrals.orbitals
        origin = place % integrals.orbitals
    if origin < 0:
        return Moved()
    return hop_by_affinity(integrals, strings, row, spin, origin, second)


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
