"""The integrals laid out for the kernels, and the tables from which double excitations are drawn."""

import math
from typing import Any, NamedTuple

import numpy as np

from sannbf_hpc.hamiltonian.integrals import Hamiltonian
from sannbf_hpc.kernels.interface import GUIDE_RANGE, NEGLIGIBLE, Guide, Selection
from sannbf_hpc.kernels.numba.lanes import VECTOR_BYTES, aligned, helper, kernel, padded, pointer

WIDTH = VECTOR_BYTES // 4


class Integrals(NamedTuple):
    """The Hamiltonian's arrays. `fields` [2, i, k, a] is what a particle in k adds to the hop i → a:
    (ia|kk) if its spin is the other one, and (ia|kk) − (ik|ka) if it is the same. The rows of
    `fields` and `one_body` fill whole vectors. `can_leave` [pair i ≥ j] says whether any integral moves
    both particles; in a lattice model none does."""

    one_body: np.ndarray
    two_body: np.ndarray
    pairs: np.ndarray
    fields: np.ndarray
    can_leave: np.ndarray


class DrawingTables(NamedTuple):
    """`doubles` [pair i ≥ j, places] is |H| times the guide's fixed part, or −1 for an element that is always
    kept. Its places are all (a, b) for opposite spins, and from vector `equal_start` those with a > b for equal
    spins; `places` has 256 a + b for each. `hops` [i, a] is the fixed part for one hop."""

    doubles: np.ndarray
    places: np.ndarray
    equal_start: int
    hops: np.ndarray
    linear: np.ndarray
    quadratic: np.ndarray
    threshold: float
    large_share: float


def integral_arrays(hamiltonian: Hamiltonian) -> Integrals:
    pairs, two_body = hamiltonian.pairs, hamiltonian.two_body
    direct = two_body[pairs[:, None, :], pairs.diagonal()[:, None]]
    fields = np.stack([direct, direct - two_body[pairs[:, :, None], pairs]])
    arrays = padded(hamiltonian.one_body), np.ascontiguousarray(two_body), pairs, padded(fields)
    return Integrals(*arrays, _can_leave(hamiltonian))


def _can_leave(hamiltonian: Hamiltonian) -> np.ndarray:
    pairs = hamiltonian.pairs
    rows = []
    for i, own in enumerate(pairs):
        largest = np.abs(hamiltonian.two_body[np.delete(own, i)]).max(axis=0, initial=0.0)[pairs]
        np.fill_diagonal(largest, 0.0)
        rows.append(largest[: i + 1].max(axis=1) > NEGLIGIBLE)
    return np.concatenate(rows).astype(np.uint8)


@helper
def double_element(two_body: Any, pairs: Any, size: int, i: int, j: int, a: int, b: int, equal: int) -> float:
    """The element of i → a, j → b before its sign. Zero if a particle stays, and for equal spins unless a > b."""
    if a == i or b == j or (equal and (a <= b or a == j or b == i or i == j)):
        return 0.0
    stride = size * (size + 1) >> 1
    value = two_body[pairs[i * size + a] * stride + pairs[j * size + b]]
    if equal:
        value -= two_body[pairs[i * size + b] * stride + pairs[j * size + a]]
    return value if abs(value) > NEGLIGIBLE else 0.0


@kernel
def _fill_doubles(
    integrals: Integrals, tables: DrawingTables, hop: np.ndarray, pair: np.ndarray, exchange: float
) -> int:
    """`hop`, `pair` and `exchange` are the exponentials of the guide's parts. Returns how many are large."""
    size, large = len(integrals.one_body), 0
    two_body, pairs, limit = pointer(integrals.two_body), pointer(integrals.pairs), math.exp(GUIDE_RANGE)
    for i in range(size):
        for j in range(i + 1):
            for index, place in enumerate(tables.places):
                a, b, entry = place >> 8, place & 255, 0.0
                if place >= 0:
                    equal = int(index >= tables.equal_start * WIDTH)
                    value = abs(double_element(two_body, pairs, size, i, j, a, b, equal))
                    guess = hop[i, a] * hop[j, b] * pair[i, j] * pair[a, b] / (pair[a, j] * pair[i, b])
                    guess *= exchange if a == j and b == i else 1
                    is_large = value > 0 and value >= tables.threshold
                    large += is_large
                    entry = -1.0 if is_large else value * min(max(guess, 1 / limit), limit)
                tables.doubles[pairs[i * size + j], index] = entry
    return large


def drawing_tables(integrals: Integrals, selection: Selection) -> DrawingTables:
    size = len(integrals.one_body)
    guide, codes = selection.guide or Guide.flat(size), np.add.outer(256 * np.arange(size), np.arange(size))
    opposite, equal = (
        np.pad(part, (0, -len(part) % WIDTH), constant_values=-1)
        for part in (codes.ravel(), codes[np.tril_indices(size, -1)])
    )
    places = np.concatenate([opposite, equal])
    doubles = aligned(len(integrals.two_body) * len(places), np.float32).reshape(-1, len(places))
    hops = np.exp(guide.hop.clip(-GUIDE_RANGE, GUIDE_RANGE))
    tables = DrawingTables(
        doubles, places, len(opposite) // WIDTH, hops, guide.linear.copy(), guide.quadratic.copy(),
        float(selection.threshold), 1.0,
    )  # fmt: skip
    hop, pair = np.exp(guide.hop.clip(-80, 80)), np.exp(guide.quadratic.clip(-80, 80))
    large = _fill_doubles(integrals, tables, hop, pair, math.exp(guide.exchange))
    return tables if selection.threshold == 0 else tables._replace(large_share=large / (0.7 * size**4))


@kernel
def running_row_sums(integrals: Integrals) -> np.ndarray:
    """[equal spins, pair, K + 1]: Σ |H| over the double excitations whose first orbital lies below a."""
    size, two_body, pairs = len(integrals.one_body), pointer(integrals.two_body), pointer(integrals.pairs)
    sums = np.zeros((2, len(integrals.two_body), size + 1))
    for equal in range(2):
        for i in range(size):
            for j in range(i + 1):
                total = 0.0
                for a in range(size):
                    for b in range(size):
                        total += abs(double_element(two_body, pairs, size, i, j, a, b, equal))
                    sums[equal, pairs[i * size + j], a + 1] = total
    return sums
