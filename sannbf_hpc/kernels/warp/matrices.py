"""Small matrices in a block's registers: each lane holds one row, and a block as many matrices as it has lanes for.

An array stays in registers only if every index is known to the compiler, so there is a kernel for each `width`, a
multiple of 16. The inner loops are C++, since Warp's own indexing costs several times their arithmetic. They read
tables whose rows are `padded`, four numbers at a time.
"""

from functools import cache
from typing import Any, NamedTuple

import torch
import warp as wp
from torch import Tensor

from sannbf_hpc.kernels.warp.layout import Form
from sannbf_hpc.kernels.warp.runtime import OPTIONS
from sannbf_hpc.kernels.warp.strings import Strings, has, nth_orbital

_PREAMBLE = """
#undef SHARED
#if defined(__CUDA_ARCH__)
#define SHARED __shared__
#else
#define SHARED static
#endif
using Real = wp::%(real)s;
constexpr int WIDTH = %(width)d, QUADS = WIDTH / 4, LANES = %(lanes)d;
struct alignas(16) Quad { Real at[4]; };
"""
_COMBINED = """
const Quad* ones = (const Quad*)(one.data + (size_t)first * one.shape[1]);
const Quad* twos = (const Quad*)(two.data + (size_t)second * two.shape[1]);
wp::vec_t<WIDTH, Real> row(Real(0));
#pragma unroll
for (int quad = 0; quad < QUADS; ++quad) {
    // Only the last three may be missing. In a long row the test also keeps the compiler from loading all at once.
    if ((quad > QUADS - 4 || sizeof(Quad) * QUADS > 192) && 4 * quad >= one.shape[1]) break;
    const Quad x = ones[quad], y = twos[quad];
    #pragma unroll
    for (int c = 0; c < 4; ++c) row[4 * quad + c] = %s;
}
return row;
"""
_STORED = """
Quad* quads = (Quad*)(table.data + (size_t)number * table.shape[1]);
#pragma unroll
for (int quad = 0; quad < QUADS; ++quad) {
    if (4 * quad >= table.shape[1]) break;
    quads[quad] = Quad{{row[4 * quad], row[4 * quad + 1], row[4 * quad + 2], row[4 * quad + 3]}};
}
"""


@wp.struct
class Matrices:
    """`count` matrices of `rows` by `columns`, `per_block` in each block.

    Of those made from orbitals, each set has `terms`. A term scales the rows from `boundary` on otherwise than those
    before. Rows beyond the particles repeat the β ones.
    """

    count: int
    rows: int
    columns: int
    per_block: int
    terms: int
    boundary: int


@wp.struct
class Lane:
    """It holds one `row` of one `matrix`, which has this `slot` in the block. An idle lane has row −1."""

    matrix: int
    slot: int
    row: int


@wp.func
def lane_of(matrices: Matrices, thread: int, lanes: int) -> Lane:
    """Neighbours hold the same row of different matrices, so that they have the same work and end it together."""
    number = thread % lanes
    lane = Lane()
    lane.row = number // matrices.per_block
    lane.slot = number - lane.row * matrices.per_block
    lane.matrix = (thread // lanes) * matrices.per_block + lane.slot
    if lane.row >= matrices.rows or lane.matrix >= matrices.count:
        lane.row = -1
    return lane


def padded(table: Tensor) -> Tensor:
    """A copy whose rows are filled with zeros to a multiple of four numbers."""
    return torch.nn.functional.pad(table, (0, -table.shape[-1] % 4)).contiguous()


def width_for(columns: int) -> int:
    return columns + -columns % 16


def lanes_for(width: int) -> int:
    """A matrix has at most half as many rows again as columns."""
    return max(128, 32 * -(-3 * width // 64))


def matrices_of(count: int, rows: int, columns: int, terms: int = 1, boundary: int = 0) -> Any:
    matrices = Matrices()
    matrices.count = count
    matrices.rows = rows
    matrices.columns = columns
    matrices.per_block = lanes_for(width_for(columns)) // rows
    matrices.terms = terms
    matrices.boundary = boundary
    return matrices


def preamble(real: Any, width: int) -> str:
    """The names that the body of a C++ function may use."""
    return _PREAMBLE % {"real": real.__name__, "width": width, "lanes": lanes_for(width)}


def block_kernel(real: Any, width: int) -> Any:
    """Decorates a kernel that is compiled only when it is needed, and for its own number of lanes."""
    options = OPTIONS | {"fast_math": real is wp.float32}  # roots and quotients to two units in the last place
    return wp.kernel(module="unique", module_options=options, launch_bounds=lanes_for(width))


class RowAccess(NamedTuple):
    """The type of a row, and the functions that load and store one."""

    Row: Any
    of_orbitals: Any
    difference: Any
    store: Any


@cache
def row_access(real: Any, width: int) -> RowAccess:
    Row: Any = wp.types.vector(width, real)

    @wp.func_native(preamble(real, width) + _COMBINED % "x.at[c] * y.at[c]")
    def product(one: wp.array2d[real], first: int, two: wp.array2d[real], second: int) -> Row: ...

    @wp.func_native(preamble(real, width) + _COMBINED % "x.at[c] - factor * y.at[c]")
    def difference(one: wp.array2d[real], first: int, two: wp.array2d[real], second: int, factor: real) -> Row: ...

    @wp.func_native(preamble(real, width) + _STORED)
    def store(table: wp.array2d[real], number: int, row: Row) -> None: ...

    @wp.func
    def of_orbitals(
        form: Form,
        matrices: Matrices,
        lane: Lane,
        strings: Strings,
        orbitals: wp.array2d[real],
        labels: wp.array[wp.int64],
        kinds: int,
        scales: wp.array2d[real],
    ) -> Row:
        """`orbitals` is [inputs × sets × kinds × rows, N]. A second kind is for doubly occupied orbitals.

        Without `labels` each sample has its own input. `scales` is [terms × 2, N].
        """
        number = lane.matrix // matrices.terms
        sample = number // form.sets
        source = int(sample)
        if labels.shape[0] > 0:
            source = int(labels[sample])
        particle = wp.where(lane.row < matrices.columns, lane.row, lane.row - form.n_beta)
        spin = wp.where(particle < form.n_alpha, 0, 1)
        orbital = nth_orbital(strings, sample, spin, particle - spin * form.n_alpha)
        kind = wp.where(has(strings, sample, 1 - spin, orbital), kinds - 1, 0)
        table = (number + (source - sample) * form.sets) * kinds + kind
        scale = 2 * (lane.matrix - number * matrices.terms) + wp.where(lane.row < matrices.boundary, 0, 1)
        return product(
            orbitals, table * (form.orbitals + form.beta_row) + spin * form.beta_row + orbital, scales, scale
        )

    return RowAccess(Row, of_orbitals, difference, store)
