"""The inverse of each term's matrix, in float64, from which the gradient and the control variate follow."""

from functools import cache
from typing import Any, TypeAlias

import warp as wp

from sannbf_hpc.kernels.interface import LARGEST_REPLACEMENT
from sannbf_hpc.kernels.warp.determinants import product_of, sign_and_log
from sannbf_hpc.kernels.warp.layout import Form
from sannbf_hpc.kernels.warp.matrices import Lane, Matrices, block_kernel, lane_of, lanes_for, preamble, row_access
from sannbf_hpc.kernels.warp.runtime import OPTIONS, Table
from sannbf_hpc.kernels.warp.strings import Strings, count_below, has

wp.set_module_options(OPTIONS)
#: [sample × sets × R + set × R + term, particle, column]
Inverses: TypeAlias = wp.array3d[wp.float64]

# Gauss–Jordan in place. Rows are never swapped: `order` records which one each step took. The columns go round to the
# left, so that each step has the same indices, and the inverse ends up in the last of them.
_INVERT = """
SHARED Real sizes[LANES];
SHARED int order[LANES];
SHARED Quad taken[LANES];
const int size = matrices.rows, first = lane.slot * size;
Quad* pivot_row = taken + lane.slot * (QUADS | 1);
Real largest = 0;
#pragma unroll
for (int c = 0; c < WIDTH; ++c) largest = wp::max(largest, wp::abs(row[c]));
if (lane.row >= 0) sizes[first + lane.row] = largest;
WP_TILE_SYNC();
for (int other = 0; other < size; ++other) largest = wp::max(largest, sizes[first + other]);
const Real least = wp::max(1e-14 * largest, 1e-150);
WP_TILE_SYNC();

int own_step = -1;
for (int step = 0; step < size; ++step) {
    if (lane.row >= 0) sizes[first + lane.row] = own_step < 0 ? wp::abs(row[0]) : -1;
    WP_TILE_SYNC();
    if (lane.row >= 0 && own_step < 0) {
        int best = -1, passed = 0, free = 0;
        Real most = 0;
        #pragma unroll 4
        for (int other = 0; other < size; ++other) {
            const Real found = sizes[first + other];
            if (found < 0) continue;
            if (best < 0 || found > most) best = other, most = found, passed = free;
            ++free;
        }
        if (best == lane.row) {
            const Real pivot = row[0] < 0 ? -wp::max(most, least) : wp::max(most, least), scale = 1 / pivot;
            pivots.data[(size_t)lane.matrix * size + step] = passed % 2 ? -pivot : pivot;
            order[first + step] = lane.row;
            own_step = step;
            row[0] = 1;
            #pragma unroll
            for (int c = 0; c < WIDTH; ++c) pivot_row[c / 4].at[c % 4] = scale * row[c], row[c] = 0;
            row[0] = -1;  // the update below then gives this row its scaled self
        }
    }
    WP_TILE_SYNC();
    if (lane.row >= 0) {
        const Real factor = row[0];
        #pragma unroll
        for (int quad = 0; quad < QUADS; ++quad) {
            const Quad own = pivot_row[quad];
            #pragma unroll
            for (int c = quad == 0; c < 4; ++c) row[4 * quad + c - 1] = row[4 * quad + c] - factor * own.at[c];
        }
        row[WIDTH - 1] = -factor * pivot_row[0].at[0];
    }
}
if (lane.row >= 0) {
    Real* column = inverses.data + (size_t)lane.matrix * size * size + own_step;
    #pragma unroll
    for (int c = 0; c < WIDTH; ++c)
        if (c >= WIDTH - size) column[order[first + c - (WIDTH - size)] * size] = row[c];
}
WP_TILE_SYNC();
"""


def most_per_block(width: int) -> int:
    """The matrices whose pivot rows a block's shared memory has room for."""
    return lanes_for(width) // (width // 4 | 1)


@cache
def inverting_kernel(width: int) -> Any:
    Row, of_orbitals, _, _ = row_access(wp.float64, width)

    @wp.func_native(preamble(wp.float64, width) + _INVERT)
    def invert_rows(matrices: Matrices, lane: Lane, row: Row, inverses: Inverses, pivots: Table) -> None: ...  # type: ignore[valid-type]

    @block_kernel(wp.float64, width)
    def invert(
        matrices: Matrices,
        form: Form,
        strings: Strings,
        orbitals: Table,
        labels: wp.array[wp.int64],
        spinors: Table,
        inverses: Inverses,
        pivots: Table,
    ) -> None:
        """A vanishing pivot is raised to a tiny one, so that determinant times inverse is the adjugate."""
        lane = lane_of(matrices, wp.tid(), wp.static(lanes_for(width)))
        row = Row()
        if lane.row >= 0:
            row = of_orbitals(form, matrices, lane, strings, orbitals, labels, 1, spinors)
        invert_rows(matrices, lane, row, inverses, pivots)

    return invert


@wp.kernel
def share_out(form: Form, products: Table, shares: Table, is_unsound: wp.array[wp.int32]) -> None:
    """`shares` [B, sets × R] gets each term's part of Ψ."""
    sample = wp.tid()
    count = shares.shape[1]
    top = wp.float64(-1e300)
    for term in range(count):
        top = wp.max(top, sign_and_log(product_of(products, sample * count + term))[1])
    total = wp.float64(0.0)
    spread = wp.float64(0.0)
    for term in range(count):
        own = sign_and_log(product_of(products, sample * count + term))
        share = form.coefficients[term % form.coefficients.shape[0]] * own[0] * wp.exp(own[1] - top)
        shares[sample, term] = share
        total += share
        spread += wp.abs(share)
    for term in range(count):
        shares[sample, term] = shares[sample, term] / total
    is_unsound[sample] = wp.where(spread < wp.float64(LARGEST_REPLACEMENT) * wp.abs(total), 0, 1)


@wp.kernel
def differentiate(
    form: Form, strings: Strings, inverses: Inverses, shares: Table, gradients: wp.array4d[wp.float64]
) -> None:
    sample, number, row, column = wp.tid()
    terms = form.coefficients.shape[0]
    total = wp.float64(0.0)
    for spin in range(2):
        orbital = row - spin * form.beta_row
        if orbital >= 0 and orbital < form.orbitals:
            if has(strings, sample, spin, orbital):
                particle = spin * form.n_alpha + count_below(strings, sample, spin, orbital)
                for term in range(terms):
                    inverse = inverses[(sample * form.sets + number) * terms + term, particle, column]
                    total += shares[sample, number * terms + term] * inverse * form.spinors[term, column, spin]
    gradients[sample, number, row, column] = wp.where(wp.abs(total) < wp.float64(1e38), total, wp.float64(0.0))
