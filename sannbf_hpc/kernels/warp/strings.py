"""Occupation strings [B, 2, W] and random numbers inside a kernel."""

from typing import TypeAlias

import warp as wp

from sannbf_hpc.kernels.warp.runtime import OPTIONS

wp.set_module_options(OPTIONS)
Strings: TypeAlias = wp.array3d[wp.int64]

_POPULATION = """
#if defined(__CUDA_ARCH__)
return __popcll(word);
#else
return __builtin_popcountll(word);
#endif
"""
_SPLITMIX = """
uint64_t value = (uint64_t)start + (uint64_t)count * 0x9E3779B97F4A7C15ull;
value = (value ^ (value >> 30)) * 0xBF58476D1CE4E5B9ull;
value = (value ^ (value >> 27)) * 0x94D049BB133111EBull;
return (int64_t)(value ^ (value >> 31));
"""


@wp.func_native(_POPULATION)
def population(word: wp.int64) -> int: ...  # type: ignore[empty-body]


@wp.func_native(_SPLITMIX)
def mixed(start: wp.int64, count: wp.int64) -> wp.int64: ...


@wp.func
def uniform(key: wp.int64, owner: wp.int64, index: int) -> wp.float64:
    """The same number as `Stream.uniform` has at [index, owner]."""
    bits = wp.uint64(mixed(mixed(key, owner), wp.int64(index + 1))) >> wp.uint64(11)
    return wp.float64(bits) / wp.float64(wp.uint64(1) << wp.uint64(53))


@wp.func
def mask(orbital: int) -> wp.int64:
    return wp.int64(wp.uint64(1) << wp.uint64(orbital & 63))


@wp.func
def has(strings: Strings, row: int, spin: int, orbital: int) -> bool:
    return (strings[row, spin, orbital >> 6] & mask(orbital)) != wp.int64(0)


@wp.func
def flip(strings: Strings, row: int, spin: int, orbital: int) -> None:
    strings[row, spin, orbital >> 6] = strings[row, spin, orbital >> 6] ^ mask(orbital)


@wp.func
def count_below(strings: Strings, row: int, spin: int, orbital: int) -> int:
    below = wp.int64(wp.uint64(mask(orbital)) - wp.uint64(1))
    count = population(strings[row, spin, orbital >> 6] & below)
    for word in range(orbital >> 6):
        count += population(strings[row, spin, word])
    return count


@wp.func
def nth_bit(bits: wp.int64, rank: int) -> int:
    """The set bit that has so many below it."""
    place = int(0)
    for halving in range(6):
        further = place + (32 >> halving)
        if population(bits & wp.int64(wp.uint64(mask(further)) - wp.uint64(1))) <= rank:
            place = further
    return place


@wp.func
def nth_orbital(strings: Strings, row: int, spin: int, rank: int) -> int:
    """The occupied orbital that has so many below it."""
    word = int(0)
    left = int(rank)
    while word < strings.shape[2] - 1 and population(strings[row, spin, word]) <= left:
        left -= population(strings[row, spin, word])
        word += 1
    return 64 * word + nth_bit(strings[row, spin, word], left)


@wp.func
def hop(strings: Strings, row: int, spin: int, origin: int, destination: int) -> int:
    """Move a particle, and count those that it passes, up to an even number."""
    flip(strings, row, spin, origin)
    passed = count_below(strings, row, spin, origin) + count_below(strings, row, spin, destination)
    flip(strings, row, spin, destination)
    return passed


@wp.func
def copy_row(source: Strings, row: int, target: Strings, target_row: int) -> None:
    for spin in range(2):
        for word in range(source.shape[2]):
            target[target_row, spin, word] = source[row, spin, word]


@wp.kernel
def find_first_equal(strings: Strings, first: wp.array[wp.int64], is_first: wp.array[wp.int64]) -> None:
    """Each thread reads the rows above its own, so this is for a step's walkers and no longer lists."""
    row = wp.tid()
    found = int(row)
    for other in range(row):
        differences = wp.int64(0)
        for word in range(strings.shape[2]):
            differences |= strings[row, 0, word] ^ strings[other, 0, word]
            differences |= strings[row, 1, word] ^ strings[other, 1, word]
        if differences == wp.int64(0):
            found = other
            break
    first[row] = wp.int64(found)
    is_first[row] = wp.int64(wp.where(found == row, 1, 0))
