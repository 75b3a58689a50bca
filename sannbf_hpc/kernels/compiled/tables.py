"""The integrals laid out for the kernels, and the tables from which double excitations are drawn."""

import math
from typing import Any, NamedTuple

import numpy as np

from sannbf_hpc.hamiltonian.integrals import Hamiltonian
from sannbf_hpc.kernels.compiled.lanes import VECTOR_BYTES, aligned, helper, kernel, pointer
from sannbf_hpc.kernels.interface import GUIDE_RANGE, NEGLIGIBLE, Guide, Selection

WIDTH = VECTOR_BYTES // 4


class Integrals(NamedTuple):
    """The Hamiltonian's arrays. `fields` [2, i, k, a] is what a particle in k adds to the hop i → a:
    (ia|kk) if its spin is the other one, and (ia|kk) − (ik|ka) if it is the same."""

    one_body: np.ndarray
    two_body: np.ndarray
    pairs: np.ndarray
    fields: np.ndarray


class DrawingTables(NamedTuple):
    """`doubles` [equal spins, pair i ≥ j, a, b] is |H| times the guide's fixed part, or −1 for an element
    that is always kept. `hops` [i, a] is that fixed part for one hop. Rows fill whole float32 vectors."""

    doubles: np.ndarray
    hops: np.ndarray
    linear: np.ndarray
    quadratic: np.ndarray
    threshold: float
    large_share: float


def integral_arrays(hamiltonian: Hamiltonian) -> Integrals:
    pairs, two_body = hamiltonian.pairs, hamiltonian.two_body
    direct = two_body[pairs[:, None, :], pairs.diagonal()[:, None]]
    fields = np.stack([direct, direct - two_body[pairs[:, :, None], pairs]])
    return Integrals(*(np.ascontiguousarray(array) for array in (hamiltonian.one_body, two_body, pairs, fields)))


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
    integrals: Integrals, threshold: float, hop: np.ndarray, pair: np.ndarray, exchange: float, doubles: np.ndarray
) -> int:
    """`hop`, `pair` and `exchange` are the exponentials of the guide's parts. Returns how many are large."""
    size, large = len(integrals.one_body), 0
    two_body, pairs, limit = pointer(integrals.two_body), pointer(integrals.pairs), math.exp(GUIDE_RANGE)
    for equal in range(2):
        for i in range(size):
            for j in range(i + 1):
                for a in range(size):
                    first = hop[i, a] * pair[i, j] / pair[a, j]
                    for b in range(size):
                        value = abs(double_element(two_body, pairs, size, i, j, a, b, equal))
                        guess = first * hop[j, b] * pair[a, b] / pair[i, b] * (exchange if a == j and b == i else 1)
                        is_large = value > 0 and value >= threshold
                        large += is_large
                        entry = -1.0 if is_large else value * min(max(guess, 1 / limit), limit)
                        doubles[equal, pairs[i * size + j], a, b] = entry
    return large


def drawing_tables(integrals: Integrals, selection: Selection) -> DrawingTables:
    size = len(integrals.one_body)
    guide, shape = selection.guide or Guide.flat(size), (2, len(integrals.two_body), size, -(-size // WIDTH) * WIDTH)
    doubles = aligned(math.prod(shape), np.float32).reshape(shape)
    doubles[..., size:] = 0
    hop, pair = np.exp(guide.hop.clip(-80, 80)), np.exp(guide.quadratic.clip(-80, 80))
    large = _fill_doubles(integrals, float(selection.threshold), hop, pair, math.exp(guide.exchange), doubles)
    hops = np.exp(guide.hop.clip(-GUIDE_RANGE, GUIDE_RANGE))
    share = 1.0 if selection.threshold == 0 else large / (0.7 * size**4)
    return DrawingTables(doubles, hops, guide.linear.copy(), guide.quadratic.copy(), float(selection.threshold), share)


def running_row_sums(integrals: Integrals) -> np.ndarray:
    """[equal spins, pair, K + 1]: Σ |H| over the double excitations whose first orbital lies below a."""
    sizes = drawing_tables(integrals, Selection(np.inf)).doubles
    return np.pad(sizes.sum(axis=3, dtype=np.float64).cumsum(axis=2), ((0, 0), (0, 0), (1, 0)))
