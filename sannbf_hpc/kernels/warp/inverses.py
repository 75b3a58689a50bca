"""The inverse of each term's matrix, from which the gradient and the control variate's replacements follow.

A step has only as many as samples times terms, so one thread takes each, in float64. Its matrix lies in global memory
with the threads as the last index, so that neighbours read neighbouring numbers.
"""

from typing import TypeAlias

import warp as wp

from sannbf_hpc.kernels.interface import LARGEST_REPLACEMENT
from sannbf_hpc.kernels.warp.determinants import orbital_row
from sannbf_hpc.kernels.warp.layout import Form
from sannbf_hpc.kernels.warp.runtime import OPTIONS
from sannbf_hpc.kernels.warp.strings import Strings, count_below, has

wp.set_module_options(OPTIONS)
Orbitals: TypeAlias = wp.array4d[wp.float64]
#: [column, particle, sample × sets × R + set × R + term]
Inverses: TypeAlias = wp.array3d[wp.float64]
Table: TypeAlias = wp.array2d[wp.float64]


@wp.func
def filled_matrix(form: Form, orbitals: Orbitals, strings: Strings, matrix: Inverses, item: int) -> wp.float64:
    """Returns the size of its largest element."""
    terms = form.coefficients.shape[0]
    sample = item // (form.sets * terms)
    largest = wp.float64(0.0)
    particle = int(0)
    for place in range(2 * form.orbitals):
        spin = place // form.orbitals
        if has(strings, sample, spin, place % form.orbitals):
            for column in range(matrix.shape[0]):
                value = orbitals[sample, (item // terms) % form.sets, orbital_row(form, place), column]
                value *= form.spinors[item % terms, column, spin]
                matrix[particle, column, item] = value
                largest = wp.max(largest, wp.abs(value))
            particle += 1
    return largest


@wp.func
def swap(matrix: Inverses, row: int, column: int, other_row: int, other_column: int, item: int) -> None:
    held = wp.float64(matrix[row, column, item])
    matrix[row, column, item] = matrix[other_row, other_column, item]
    matrix[other_row, other_column, item] = held


@wp.kernel
def invert(
    form: Form, orbitals: Orbitals, strings: Strings, matrix: Inverses, swaps: wp.array2d[wp.int32], values: Table
) -> None:
    """By Gauss–Jordan in place. `values` [2, items] gets each determinant's sign and log.

    A vanishing pivot is raised to a tiny one, so that determinant times inverse is the adjugate.
    """
    item = wp.tid()
    size = matrix.shape[0]
    least = wp.max(wp.float64(1e-14) * filled_matrix(form, orbitals, strings, matrix, item), wp.float64(1e-150))
    sign = wp.float64(1.0)
    log = wp.float64(0.0)
    for step in range(size):
        best = int(step)
        for row in range(step + 1, size):
            if wp.abs(matrix[row, step, item]) > wp.abs(matrix[best, step, item]):
                best = row
        swaps[step, item] = best
        if best != step:
            sign = -sign
            for column in range(size):
                swap(matrix, step, column, best, column, item)
        pivot = wp.max(wp.abs(matrix[step, step, item]), least)
        log += wp.log(pivot)
        if matrix[step, step, item] < wp.float64(0.0):
            pivot = -pivot
            sign = -sign
        matrix[step, step, item] = wp.float64(1.0)
        for column in range(size):
            matrix[step, column, item] = matrix[step, column, item] / pivot
        for row in range(size):
            if row != step:
                factor = wp.float64(matrix[row, step, item])
                matrix[row, step, item] = wp.float64(0.0)
                for column in range(size):
                    matrix[row, column, item] = matrix[row, column, item] - factor * matrix[step, column, item]
    for step in range(size - 1, -1, -1):
        for row in range(size):
            swap(matrix, row, step, row, swaps[step, item], item)
    values[0, item] = sign
    values[1, item] = log


@wp.kernel
def share_out(form: Form, values: Table, shares: Table, is_unsound: wp.array[wp.int32]) -> None:
    """`shares` [B, sets × R] gets each term's part of Ψ."""
    sample = wp.tid()
    count = shares.shape[1]
    top = wp.float64(-1e300)
    for term in range(count):
        top = wp.max(top, values[1, sample * count + term])
    total = wp.float64(0.0)
    spread = wp.float64(0.0)
    for term in range(count):
        size = wp.exp(values[1, sample * count + term] - top)
        share = form.coefficients[term % form.coefficients.shape[0]] * values[0, sample * count + term] * size
        shares[sample, term] = share
        total += share
        spread += wp.abs(share)
    for term in range(count):
        shares[sample, term] = shares[sample, term] / total
    is_unsound[sample] = wp.where(spread < wp.float64(LARGEST_REPLACEMENT) * wp.abs(total), 0, 1)


@wp.kernel
def differentiate(form: Form, strings: Strings, inverses: Inverses, shares: Table, gradients: Orbitals) -> None:
    sample, number, row, column = wp.tid()
    terms = form.coefficients.shape[0]
    total = wp.float64(0.0)
    for spin in range(2):
        orbital = row - spin * form.beta_row
        if orbital >= 0 and orbital < form.orbitals:
            if has(strings, sample, spin, orbital):
                particle = spin * form.n_alpha + count_below(strings, sample, spin, orbital)
                for term in range(terms):
                    inverse = inverses[column, particle, (sample * form.sets + number) * terms + term]
                    total += shares[sample, number * terms + term] * inverse * form.spinors[term, column, spin]
    gradients[sample, number, row, column] = wp.where(wp.abs(total) < wp.float64(1e38), total, wp.float64(0.0))


@wp.kernel
def replace_rows(
    form: Form,
    orbitals: Orbitals,
    inverses: Inverses,
    replacements: wp.array4d[wp.float32],
    is_unsound: wp.array[wp.int32],
) -> None:
    """[B, 2K, N, sets × R]: by how much each term changes when a particle goes to another place."""
    place, particle, sample, term = wp.tid()
    terms = form.coefficients.shape[0]
    total = wp.float64(0.0)
    for column in range(inverses.shape[0]):
        value = orbitals[sample, term // terms, orbital_row(form, place), column]
        value *= form.spinors[term % terms, column, place // form.orbitals]
        total += value * inverses[column, particle, sample * form.sets * terms + term]
    replacements[sample, place, particle, term] = wp.float32(total)
    if not wp.abs(total) < wp.float64(LARGEST_REPLACEMENT):
        is_unsound[sample] = 1
