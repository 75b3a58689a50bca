"""Sums of determinants, by Householder reflections, which need no search for a pivot and so one barrier a column.

With the quadrature rule a set is Σ_r C_r c det(P − u_r Q): the α rows are eliminated once for all terms, which gives c
and leaves P and Q of the β rows. With other spinors each term is one determinant of all particles.
"""

from functools import cache
from typing import Any, TypeAlias

import warp as wp

from sannbf_hpc.kernels.warp.layout import Form
from sannbf_hpc.kernels.warp.matrices import Lane, Matrices, block_kernel, lane_of, lanes_for, preamble, row_access
from sannbf_hpc.kernels.warp.runtime import OPTIONS, Table, entry
from sannbf_hpc.kernels.warp.strings import Strings, has

wp.set_module_options(OPTIONS)
#: A number as sign or factor, and logarithm: factor × exp(log).
Scaled: TypeAlias = wp.vec2d

# In each step one row becomes a mirror, which reflects it onto its first column, and the later rows are reflected too.
# They move one column to the left as they are written, so that the next step has the same indices. The code of a step
# is repeated for each number of quads that may be left, and so has no branch between its loads.
_ELIMINATED = """
constexpr int ROOM = WIDTH > 16 ? LANES / 2 : LANES;  // a wide matrix has over twice as many lanes as quads
constexpr Real TINY = sizeof(Real) == 4 ? 1e-37 : 1e-300;  // has a finite reciprocal
// A long mirror has no room in the registers beside the row. So it is loaded twice, and in parts: the compiler moves no
// load across a branch, though that is never taken.
constexpr bool IS_LONG = sizeof(Real) * WIDTH > 384;
SHARED Quad mirrors[2 * ROOM];  // two sets, so that the next is written while slower lanes still read this one
SHARED Real scales[2 * ROOM];
const int steps = pivots.shape[1];
int place = lane.slot * ((matrices.columns + 3) / 4 | 1);  // an odd stride puts neighbours into different banks
int step = 0, to_other_set = ROOM;
Real pivot = 0;
#pragma unroll
for (int quads = QUADS; quads > 0; --quads) {
    const int end = wp::min(steps, matrices.columns - 4 * (quads - 1));
    #pragma unroll 1
    for (; step < end; ++step, place += to_other_set, to_other_set = -to_other_set) {
        Quad* mirror = mirrors + place;
        if (lane.row == step) {
            Real squares[2] = {0, 0};
            #pragma unroll
            for (int c = 0; c < 4 * quads; ++c) squares[c % 2] += row[c] * row[c];
            const Real square = squares[0] + squares[1];
            pivot = wp::sqrt(square) * (row[0] < 0 ? -1 : 1);
            scales[place] = square > TINY ? 1 / (square + row[0] * pivot) : 0;
            row[0] += pivot;
            #pragma unroll
            for (int c = 0; c < 4 * quads; c += 4) mirror[c / 4] = Quad{{row[c], row[c + 1], row[c + 2], row[c + 3]}};
        }
        WP_TILE_SYNC();
        if (lane.row > step) {
            Real sums[2] = {0, 0};
            #pragma unroll
            for (int quad = 0; quad < quads; ++quad) {
                if (IS_LONG && quad % 4 == 3 && quad >= matrices.columns) break;
                const Quad own = mirror[quad];
                for (int c = 0; c < 4; ++c) sums[c % 2] += own.at[c] * row[4 * quad + c];
            }
            const Real along = (sums[0] + sums[1]) * scales[place];
            if (IS_LONG) asm volatile("" ::: "memory");
            #pragma unroll
            for (int quad = 0; quad < quads; ++quad) {
                if (IS_LONG && quad % 4 == 3 && quad >= matrices.columns) break;
                const Quad own = mirror[quad];
                for (int c = quad == 0; c < 4; ++c) row[4 * quad + c - 1] = row[4 * quad + c] - along * own.at[c];
            }
            row[4 * quads - 1] = 0;
        }
    }
}
if (lane.row >= 0 && lane.row < steps) pivots.data[(size_t)lane.matrix * steps + lane.row] = pivot;
WP_TILE_SYNC();
return row;
"""


def _elimination(real: Any, width: int) -> Any:
    """The function that makes as many steps as `pivots` [matrices, steps] has room for. All lanes must call it."""
    Row = row_access(real, width).Row

    @wp.func_native(preamble(real, width) + _ELIMINATED)
    def eliminated(matrices: Matrices, lane: Lane, row: Row, pivots: wp.array2d[real]) -> Row: ...  # type: ignore[valid-type]

    return eliminated


@cache
def orbitals_kernel(real: Any, width: int) -> Any:
    Row, of_orbitals, _, store = row_access(real, width)
    eliminated = _elimination(real, width)

    @block_kernel(real, width)
    def eliminate_orbitals(
        matrices: Matrices,
        form: Form,
        strings: Strings,
        orbitals: wp.array2d[real],
        labels: wp.array[wp.int64],
        kinds: int,
        scales: wp.array2d[real],
        pivots: wp.array2d[real],
        remainders: wp.array2d[real],
    ) -> None:
        """The rows that no step takes are left in `remainders`: for each matrix Q and then P."""
        lane = lane_of(matrices, wp.tid(), wp.static(lanes_for(width)))
        row = Row()
        if lane.row >= 0:
            row = of_orbitals(form, matrices, lane, strings, orbitals, labels, kinds, scales)
        row = eliminated(matrices, lane, row, pivots)
        steps = pivots.shape[1]
        if lane.row >= steps:
            store(remainders, lane.matrix * (matrices.rows - steps) + lane.row - steps, row)

    return eliminate_orbitals


@cache
def remainders_kernel(real: Any, width: int) -> Any:
    Row, _, difference, _ = row_access(real, width)
    eliminated = _elimination(real, width)

    @block_kernel(real, width)
    def eliminate_remainders(
        matrices: Matrices, form: Form, remainders: wp.array2d[real], pivots: wp.array2d[real]
    ) -> None:
        lane = lane_of(matrices, wp.tid(), wp.static(lanes_for(width)))
        row = Row()
        if lane.row >= 0:
            q = (lane.matrix // matrices.terms) * 2 * form.n_beta + lane.row
            node = real(form.nodes[lane.matrix % matrices.terms])
            row = difference(remainders, q + form.n_beta, remainders, q, node)
        eliminated(matrices, lane, row, pivots)

    return eliminate_remainders


@wp.kernel
def multiply_pivots(pivots: wp.array2d[Any], products: Table) -> None:
    """`products` [matrices, 2] gets each determinant as a `Scaled`. A thread for each sample would keep a card idle."""
    matrix = wp.tid()
    factor = wp.float64(1.0)
    log = wp.float64(0.0)
    for step in range(pivots.shape[1]):
        factor *= wp.float64(pivots[matrix, step])
        size = wp.abs(factor)
        if size > wp.float64(1e30) or (size < wp.float64(1e-30) and size > wp.float64(0.0)):
            log += wp.log(size)
            factor /= size
    products[matrix, 0] = factor
    products[matrix, 1] = log


@wp.func
def product_of(products: Table, matrix: int) -> Scaled:
    return Scaled(entry(products, matrix, 0), entry(products, matrix, 1))


@wp.func
def plus(total: Scaled, term: Scaled, coefficient: wp.float64) -> Scaled:
    if term[0] == wp.float64(0.0) or coefficient == wp.float64(0.0):
        return total
    if total[0] == wp.float64(0.0):
        return Scaled(coefficient * term[0], term[1])
    if total[1] == term[1]:  # as most are, which saves the exponentials
        return Scaled(total[0] + coefficient * term[0], term[1])
    top = wp.max(total[1], term[1])
    return Scaled(total[0] * wp.exp(total[1] - top) + coefficient * term[0] * wp.exp(term[1] - top), top)


@wp.func
def sign_and_log(total: Scaled) -> Scaled:
    sign = wp.where(total[0] == wp.float64(0.0), wp.float64(0.0), total[0] / wp.abs(total[0]))
    return Scaled(sign, wp.log(wp.abs(total[0])) + total[1])


@wp.kernel
def add_terms(
    form: Form,
    strings: Strings,
    of_sets: Table,
    of_terms: Table,
    fields: wp.array2d[Any],
    signs: wp.array[wp.float64],
    logs: wp.array[wp.float64],
) -> None:
    """From the products of the pivots. Each particle adds its orbital's Jastrow field, if any."""
    sample = wp.tid()
    terms = form.coefficients.shape[0]
    total = Scaled()
    for number in range(sample * form.sets, (sample + 1) * form.sets):
        own = Scaled()
        for term in range(terms):
            own = plus(own, product_of(of_terms, number * terms + term), form.coefficients[term])
        common = product_of(of_sets, number)
        total = plus(total, Scaled(common[0] * own[0], common[1] + own[1]), wp.float64(1.0))
    result = sign_and_log(total)
    log = wp.float64(result[1])
    for orbital in range(fields.shape[1]):
        particles = int(has(strings, sample, 0, orbital)) + int(has(strings, sample, 1, orbital))
        log += wp.float64(particles) * wp.float64(fields[sample, orbital])
    signs[sample] = result[0]
    logs[sample] = log


for _real in (wp.float32, wp.float64):  # an overload that is added later would compile the module again
    wp.overload(multiply_pivots, {"pivots": wp.array2d[_real]})
    wp.overload(add_terms, {"fields": wp.array2d[_real]})
