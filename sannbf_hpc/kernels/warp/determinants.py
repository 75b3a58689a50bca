"""The determinant sum of one configuration, by the lanes of one block together.

The matrices lie in the block's shared memory and each lane takes whole rows, so a lane holds a few numbers in registers
whatever their size. Householder reflections need no search for a pivot, and so one barrier for each column.
"""

from typing import Any, TypeAlias

import warp as wp

from sannbf_hpc.kernels.warp.layout import Form
from sannbf_hpc.kernels.warp.strings import Strings, count_below, has

Work: TypeAlias = wp.array[Any]
#: A number as sign or factor, and logarithm: factor × exp(log).
Scaled: TypeAlias = wp.vec2d


@wp.struct
class Lane:
    """One thread's `number` among the `count` of its block."""

    number: int
    count: int


@wp.func
def lane_of(number: int) -> Lane:
    lane = Lane()
    lane.number = number
    lane.count = wp.block_dim()
    return lane


@wp.func_native("WP_TILE_SYNC();")
def barrier() -> None: ...


@wp.func
def list_places(form: Form, strings: Strings, row: int, work: Work, lane: Lane) -> None:
    barrier()  # every lane has done with the configuration before
    for place in range(lane.number, 2 * form.orbitals, lane.count):
        spin = place // form.orbitals
        orbital = place % form.orbitals
        if has(strings, row, spin, orbital):
            work[spin * form.n_alpha + count_below(strings, row, spin, orbital)] = work.dtype(place)
    barrier()


@wp.func
def orbital_row(form: Form, place: int) -> int:
    return place % form.orbitals + (place // form.orbitals) * form.beta_row


@wp.func
def store_element(form: Form, work: Work, particle: int, column: int, value: Any) -> None:
    """A β row is stored again below the matrix, without its first columns, for the reduced terms."""
    stride = (form.n_alpha + form.n_beta) | 1
    work[form.matrix_at + particle * stride + column] = value
    if particle >= form.n_alpha:
        again = form.matrix_at + (particle + form.n_beta) * stride + column
        work[again] = wp.where(column < form.split, work.dtype(0.0), value)


@wp.func
def eliminate(work: Work, at: int, count: int, rows: int, columns: int, steps: int, pivots_at: int, lane: Lane) -> None:
    """Make the first `steps` rows of `count` matrices lower triangular, and store their pivots."""
    stride = columns | 1
    for step in range(steps):
        barrier()
        left = rows - step
        for item in range(lane.number, count * left, lane.count):
            mirror = at + ((item // left) * rows + step) * stride
            own = mirror + (item % left) * stride
            square = work.dtype(0.0)
            along = work.dtype(0.0)
            for column in range(step, columns):
                square += work[mirror + column] * work[mirror + column]
                along += work[mirror + column] * work[own + column]
            head = work[mirror + step]
            pivot = wp.where(head < work.dtype(0.0), -wp.sqrt(square), wp.sqrt(square))
            if own == mirror:
                work[pivots_at + (item // left) * steps + step] = pivot
            elif square > work.dtype(0.0):
                factor = (along + work[own + step] * pivot) / (square + head * pivot)
                for column in range(step + 1, columns):
                    work[own + column] = work[own + column] - factor * work[mirror + column]
    barrier()


@wp.func
def times_pivots(number: Scaled, work: Work, at: int, count: int) -> Scaled:
    factor = wp.float64(number[0])
    log = wp.float64(number[1])
    for index in range(count):
        factor *= wp.float64(work[at + index])
        size = wp.abs(factor)
        if size > wp.float64(1e30) or (size < wp.float64(1e-30) and size > wp.float64(0.0)):
            log += wp.log(size)
            factor /= size
    return Scaled(factor, log)


@wp.func
def plus(total: Scaled, term: Scaled, coefficient: wp.float64) -> Scaled:
    if term[0] == wp.float64(0.0):
        return total
    if total[0] == wp.float64(0.0):
        return Scaled(coefficient * term[0], term[1])
    top = wp.max(total[1], term[1])
    return Scaled(total[0] * wp.exp(total[1] - top) + coefficient * term[0] * wp.exp(term[1] - top), top)


@wp.func
def sign_and_log(total: Scaled) -> Scaled:
    sign = wp.where(total[0] == wp.float64(0.0), wp.float64(0.0), total[0] / wp.abs(total[0]))
    return Scaled(sign, wp.log(wp.abs(total[0])) + total[1])


@wp.func
def plus_reduced_terms(total: Scaled, form: Form, work: Work, lane: Lane) -> Scaled:
    """Σ_r C_r c det(P − u_r Q): the α rows are eliminated once for all terms, which gives c."""
    size = form.n_alpha + form.n_beta
    n_beta = form.n_beta
    terms = form.coefficients.shape[0]
    eliminate(work, form.matrix_at, 1, size + n_beta, size, form.n_alpha, form.pivots_at, lane)
    for item in range(lane.number, terms * n_beta * n_beta, lane.count):
        row = item // n_beta
        column = item % n_beta
        q = form.matrix_at + (form.n_alpha + row % n_beta) * (size | 1) + form.n_alpha + column
        p = q + n_beta * (size | 1)
        work[form.terms_at + row * (n_beta | 1) + column] = work[p] - work.dtype(form.nodes[row // n_beta]) * work[q]
    eliminate(work, form.terms_at, terms, n_beta, n_beta, n_beta, form.pivots_at + size, lane)
    common = times_pivots(Scaled(wp.float64(1.0), wp.float64(0.0)), work, form.pivots_at, form.n_alpha)
    result = Scaled(total)
    for term in range(terms):
        own = times_pivots(common, work, form.pivots_at + size + term * n_beta, n_beta)
        result = plus(result, own, form.coefficients[term])
    return result


@wp.func
def plus_whole_terms(total: Scaled, form: Form, work: Work, lane: Lane) -> Scaled:
    """For any spinors: one determinant of all particles after another."""
    size = form.n_alpha + form.n_beta
    result = Scaled(total)
    for term in range(form.coefficients.shape[0]):
        barrier()
        for item in range(lane.number, size * size, lane.count):
            row = item // size
            place = row * (size | 1) + item % size
            spinor = form.spinors[term, item % size, wp.where(row < form.n_alpha, 0, 1)]
            work[form.terms_at + place] = work[form.matrix_at + place] * work.dtype(spinor)
        eliminate(work, form.terms_at, 1, size, size, size, form.pivots_at, lane)
        own = times_pivots(Scaled(wp.float64(1.0), wp.float64(0.0)), work, form.pivots_at, size)
        result = plus(result, own, form.coefficients[term])
    return result


@wp.func
def plus_set(total: Scaled, form: Form, work: Work, lane: Lane) -> Scaled:
    """Add the terms of the matrix that has been stored. Every lane gets the same sum."""
    if form.is_reduced:
        return plus_reduced_terms(total, form, work, lane)
    return plus_whole_terms(total, form, work, lane)


@wp.func
def from_orbitals(
    form: Form, orbitals: wp.array4d[Any], label: int, strings: Strings, row: int, work: Work, lane: Lane
) -> Scaled:
    size = form.n_alpha + form.n_beta
    list_places(form, strings, row, work, lane)
    total = Scaled()
    for number in range(form.sets):
        for item in range(lane.number, size * size, lane.count):
            value = orbitals[label, number, orbital_row(form, int(work[item // size])), item % size]
            store_element(form, work, item // size, item % size, value)
        total = plus_set(total, form, work, lane)
    return sign_and_log(total)
