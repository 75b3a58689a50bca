"""Rows of H: their elements, and the guide's guess of what each is worth.

A row is cut into runs, in the order of the torch back end. The elements of a run differ only in their last empty
orbital, b, and one thread goes through them.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
import warp as wp

from sannbf_hpc.hamiltonian.integrals import Sector
from sannbf_hpc.kernels.interface import GUIDE_RANGE, Guide, Selection
from sannbf_hpc.kernels.warp.integrals import DeviceIntegrals, double_element, particles_of, repulsion, spin_of
from sannbf_hpc.kernels.warp.runtime import OPTIONS, Table, array, entry, integer_entry
from sannbf_hpc.kernels.warp.strings import Strings, count_below, has

wp.set_module_options(OPTIONS)
_LARGEST_GUESS = wp.constant(wp.float64(math.exp(GUIDE_RANGE)))
_SMALLEST_GUESS = wp.constant(wp.float64(math.exp(-GUIDE_RANGE)))
_LARGEST_LOG = 100.0  # of a table of the guide, so that a product of six stays finite


@wp.struct
class Drawing:
    """A `Selection`. `linear` and `centred` give the guide's field less its mean over the orbitals.

    `factors` has exponentials, so that an element needs none, in parts of K rows: of the guide's `hop`, of its
    transposed quadratic form, of minus that form, and of that again with the `exchange` on its diagonal. A last row
    and a last column of ones serve single excitations.
    """

    threshold: wp.float64
    linear: wp.array[wp.float64]
    centred: Table
    factors: Table


@wp.struct
class Guess:
    """Of a run: its `fixed` and its `varying` factors, and the `row` and the `column` that have those of each b."""

    fixed: wp.float64
    varying: wp.float64
    row: int
    column: int


@wp.struct
class Batch:
    """`listed` [B, 2K] has each spin's occupied orbitals and then its empty ones.

    `gains` [B, K] is the exponential of the guide's field, and `fock` [B × N, K] has each particle's single
    excitations. `runs` is that of `Runs`.
    """

    strings: Strings
    listed: wp.array2d[wp.int32]
    gains: Table
    fock: Table
    runs: wp.array2d[wp.int32]


@wp.struct
class Run:
    """The particle `first`, counted over both spins, goes from i to a, unless it is −1. `second` goes from j to b.

    The b are listed from `start` to `end`.
    """

    first: int
    i: int
    a: int
    spin: int
    second: int
    j: int
    second_spin: int
    start: int
    end: int


class Runs(NamedTuple):
    """`table` [runs, 4] has the first particle, the rank of a among the empty orbitals, the second and the length.

    In `order`, neighbours differ only in a, so that neighbouring threads read neighbouring integrals.
    """

    table: np.ndarray
    order: np.ndarray


def runs_of(sector: Sector) -> Runs:
    particles = range(sector.n_alpha), range(sector.n_alpha, sector.particles)
    empty = [sector.orbitals - len(own) for own in particles]
    runs = [(-1, 0, j, empty[spin]) for spin in (0, 1) for j in particles[spin]]
    for own, places in zip(particles, empty, strict=True):
        runs += [(i, a, j, a) for i in own for j in range(own.start, i) for a in range(1, places)]
    runs += [(i, a, j, empty[1]) for i in particles[0] for a in range(empty[0]) for j in particles[1]]
    table = np.array(runs, dtype=np.int32).reshape(-1, 4)
    return Runs(table, np.lexsort((table[:, 1], table[:, 2], table[:, 0])).astype(np.int32))


def drawing_of(selection: Selection, orbitals: int, device: torch.device) -> Any:
    guide = selection.guide or Guide.flat(orbitals)
    swapped = guide.exchange * np.eye(orbitals) - guide.quadratic
    logs = np.pad(np.vstack([guide.hop, guide.quadratic.T, -guide.quadratic, swapped]), (0, 1))
    drawing = Drawing()
    drawing.threshold = selection.threshold
    drawing.linear = array(torch.tensor(guide.linear - guide.linear.mean(), device=device))
    drawing.centred = array(torch.tensor(guide.quadratic - guide.quadratic.mean(axis=1, keepdims=True), device=device))
    drawing.factors = array(torch.tensor(np.exp(logs.clip(-_LARGEST_LOG, _LARGEST_LOG)), device=device))
    return drawing


@wp.func
def orbital_of(integrals: DeviceIntegrals, batch: Batch, sample: int, particle: int) -> int:
    place = particle + spin_of(integrals, particle) * (integrals.orbitals - integrals.n_alpha)
    return integer_entry(batch.listed, sample, place)


@wp.func
def first_empty(integrals: DeviceIntegrals, spin: int) -> int:
    return spin * integrals.orbitals + particles_of(integrals, spin)


@wp.kernel
def list_orbitals(integrals: DeviceIntegrals, drawing: Drawing, batch: Batch) -> None:
    sample, p = wp.tid()
    field = wp.float64(drawing.linear[p])
    for spin in range(2):
        below = count_below(batch.strings, sample, spin, p)
        if has(batch.strings, sample, spin, p):
            batch.listed[sample, spin * integrals.orbitals + below] = p
        else:
            batch.listed[sample, first_empty(integrals, spin) + p - below] = p
        for q in range(integrals.orbitals):
            if has(batch.strings, sample, spin, q):
                field += drawing.centred[q, p]
    batch.gains[sample, p] = wp.exp(wp.clamp(field, wp.float64(-GUIDE_RANGE), wp.float64(GUIDE_RANGE)))


@wp.kernel
def fill_fock(integrals: DeviceIntegrals, batch: Batch, diagonal: Table) -> None:
    """`diagonal` [B, N] gets each particle's part of ⟨n|H|n⟩."""
    sample, particle, q = wp.tid()
    p = orbital_of(integrals, batch, sample, particle)
    total = wp.float64(integrals.one_body[p, q])
    for other in range(diagonal.shape[1]):
        k = orbital_of(integrals, batch, sample, other)
        total += repulsion(integrals, k, k, p, q)
        if spin_of(integrals, other) == spin_of(integrals, particle):
            total -= repulsion(integrals, k, p, k, q)
    batch.fock[sample * diagonal.shape[1] + particle, q] = total
    if q == p:
        diagonal[sample, particle] = (total + integrals.one_body[p, p]) / wp.float64(2.0)


@wp.func
def run_at(integrals: DeviceIntegrals, batch: Batch, sample: int, number: int) -> Run:
    run = Run()
    run.first = integer_entry(batch.runs, number, 0)
    run.second = integer_entry(batch.runs, number, 2)
    run.second_spin = spin_of(integrals, run.second)
    run.j = orbital_of(integrals, batch, sample, run.second)
    run.start = first_empty(integrals, run.second_spin)
    run.end = run.start + integer_entry(batch.runs, number, 3)
    if run.first >= 0:
        run.spin = spin_of(integrals, run.first)
        run.i = orbital_of(integrals, batch, sample, run.first)
        run.a = integer_entry(batch.listed, sample, first_empty(integrals, run.spin) + batch.runs[number, 1])
    return run


@wp.func
def element_of(integrals: DeviceIntegrals, batch: Batch, sample: int, run: Run, b: int) -> wp.float64:
    """Before the fermion sign."""
    if run.first < 0:
        return entry(batch.fock, sample * (integrals.n_alpha + integrals.n_beta) + run.second, b)
    return double_element(integrals, run.i, run.a, run.j, b, run.spin == run.second_spin)


@wp.func
def common_guess(drawing: Drawing, batch: Batch, sample: int, run: Run) -> Guess:
    size = batch.gains.shape[1]
    guess = Guess()
    guess.fixed = wp.float64(1.0)
    guess.varying = wp.float64(1.0) / entry(batch.gains, sample, run.j)
    guess.row = 4 * size
    guess.column = size
    if run.first >= 0:
        guess.fixed = entry(drawing.factors, run.i, run.a) * entry(drawing.factors, size + run.j, run.i)
        guess.fixed = guess.fixed * entry(drawing.factors, 2 * size + run.a, run.j)
        guess.varying = guess.varying * entry(batch.gains, sample, run.a) / entry(batch.gains, sample, run.i)
        guess.row = wp.where(run.a == run.j, 3, 2) * size + run.i
        guess.column = run.a
    return guess


@wp.func
def guessed_ratio(drawing: Drawing, batch: Batch, sample: int, run: Run, common: Guess, b: int) -> wp.float64:
    fixed = common.fixed * entry(drawing.factors, run.j, b) * entry(drawing.factors, common.row, b)
    fixed *= entry(drawing.factors, batch.gains.shape[1] + b, common.column)
    # `wp.clamp` would take twice the instructions, to allow for a NaN.
    fixed = wp.where(fixed < _SMALLEST_GUESS, _SMALLEST_GUESS, wp.where(fixed > _LARGEST_GUESS, _LARGEST_GUESS, fixed))
    return fixed * common.varying * entry(batch.gains, sample, b)
