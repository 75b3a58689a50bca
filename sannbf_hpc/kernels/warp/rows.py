"""Rows of H: their elements, the systematic draws among them, and the control variate.

A row is cut into segments, in the order of the torch back end: each single excitation, the doubles of each pair of one
spin, and the doubles that begin with each α hop. One thread scans a segment. Sums over a row are taken by one thread in
that order, so they repeat bit for bit.
"""

from typing import TypeAlias

import warp as wp

from sannbf_hpc.kernels.interface import GUIDE_RANGE, NEGLIGIBLE
from sannbf_hpc.kernels.warp.integrals import DeviceIntegrals, double_element, particles_of, repulsion
from sannbf_hpc.kernels.warp.runtime import OPTIONS
from sannbf_hpc.kernels.warp.strings import Strings, count_below, has, hop

wp.set_module_options(OPTIONS)
ONE_HOP = wp.constant(0)
SAME_SPIN = wp.constant(1)
BOTH_SPINS = wp.constant(2)
Table: TypeAlias = wp.array2d[wp.float64]
#: Of a segment: the elements that are sure to be drawn, the sizes of the rest, all their chances, and the large ones.
Tally: TypeAlias = wp.vec4d


@wp.struct
class Drawing:
    """A `Selection`. `linear` and `centred` give the guide's field less its mean over the orbitals."""

    threshold: wp.float64
    exchange: wp.float64
    linear: wp.array[wp.float64]
    centred: Table
    quadratic: Table
    hop: Table


@wp.struct
class Batch:
    """`listed` [B, 2, K] has each spin's occupied orbitals and then its empty ones. A chance is `scale` × a size."""

    strings: Strings
    listed: wp.array3d[wp.int32]
    field: Table
    scale: wp.array[wp.float64]
    segments: wp.array2d[wp.int32]


@wp.struct
class Frozen:
    """What `inverses.py` gives. With no terms there is no control variate."""

    terms: int
    shares: Table
    replacements: wp.array4d[wp.float32]
    is_unsound: wp.array[wp.int32]


@wp.struct
class Written:
    """Sample b has the rows b × width and on, which start as copies of it with elements of zero."""

    targets: Strings
    elements: Table
    control: Table


@wp.struct
class Excitation:
    """The particle `first`, counted over both spins, goes from i to a; and `second`, unless −1, from j to b."""

    first: int
    i: int
    a: int
    second: int
    j: int
    b: int
    spin: int
    second_spin: int


@wp.func
def fock_element(integrals: DeviceIntegrals, strings: Strings, sample: int, spin: int, p: int, q: int) -> wp.float64:
    total = wp.float64(integrals.one_body[p, q])
    for other in range(2):
        for k in range(integrals.orbitals):
            if has(strings, sample, other, k):
                total += repulsion(integrals, k, k, p, q)
                if other == spin:
                    total -= repulsion(integrals, k, p, k, q)
    return total


@wp.kernel
def prepare(integrals: DeviceIntegrals, drawing: Drawing, batch: Batch, diagonal: wp.array3d[wp.float64]) -> None:
    """`diagonal` [B, 2, K] gets each particle's part of ⟨n|H|n⟩."""
    sample, spin, p = wp.tid()
    below = count_below(batch.strings, sample, spin, p)
    if has(batch.strings, sample, spin, p):
        batch.listed[sample, spin, below] = p
        own = fock_element(integrals, batch.strings, sample, spin, p, p) + integrals.one_body[p, p]
        diagonal[sample, spin, p] = own / wp.float64(2.0)
    else:
        batch.listed[sample, spin, particles_of(integrals, spin) + p - below] = p
        diagonal[sample, spin, p] = wp.float64(0.0)
    if spin == 0:
        field = wp.float64(drawing.linear[p])
        for place in range(2 * integrals.orbitals):
            if has(batch.strings, sample, place // integrals.orbitals, place % integrals.orbitals):
                field += drawing.centred[place % integrals.orbitals, p]
        batch.field[sample, p] = held(field)
        if p == 0:
            batch.scale[sample] = wp.float64(0.0)


@wp.func
def held(log: wp.float64) -> wp.float64:
    return wp.clamp(log, wp.float64(-GUIDE_RANGE), wp.float64(GUIDE_RANGE))


@wp.func
def outer_count(integrals: DeviceIntegrals, kind: int, spin: int) -> int:
    if kind == SAME_SPIN:
        return integrals.orbitals - particles_of(integrals, spin)
    return wp.where(kind == ONE_HOP, 1, integrals.n_beta)


@wp.func
def inner_count(integrals: DeviceIntegrals, kind: int, outer: int) -> int:
    if kind == SAME_SPIN:
        return outer
    return wp.where(kind == ONE_HOP, 1, integrals.orbitals - integrals.n_beta)


@wp.func
def excitation_at(
    integrals: DeviceIntegrals, batch: Batch, sample: int, segment: int, outer: int, inner: int
) -> Excitation:
    """A segment is its kind, a spin, a particle, and that one's empty orbital or a second particle."""
    kind = batch.segments[segment, 0]
    spin = batch.segments[segment, 1]
    count = particles_of(integrals, spin)
    found = Excitation()
    found.spin = spin
    found.first = spin * integrals.n_alpha + batch.segments[segment, 2]
    found.i = batch.listed[sample, spin, batch.segments[segment, 2]]
    found.a = batch.listed[sample, spin, count + wp.where(kind == SAME_SPIN, outer, batch.segments[segment, 3])]
    found.second = -1
    if kind != ONE_HOP:
        other = wp.where(kind == SAME_SPIN, spin, 1)
        slot = wp.where(kind == SAME_SPIN, batch.segments[segment, 3], outer)
        found.second_spin = other
        found.second = other * integrals.n_alpha + slot
        found.j = batch.listed[sample, other, slot]
        found.b = batch.listed[sample, other, particles_of(integrals, other) + inner]
    return found


@wp.func
def element_of(integrals: DeviceIntegrals, batch: Batch, sample: int, x: Excitation) -> wp.float64:
    """Before the fermion sign."""
    if x.second < 0:
        return fock_element(integrals, batch.strings, sample, x.spin, x.i, x.a)
    return double_element(integrals, x.i, x.a, x.j, x.b, x.spin == x.second_spin)


@wp.func
def guessed_ratio(drawing: Drawing, batch: Batch, sample: int, x: Excitation) -> wp.float64:
    fixed = wp.float64(drawing.hop[x.i, x.a])
    varying = batch.field[sample, x.a] - batch.field[sample, x.i]
    if x.second >= 0:
        fixed += drawing.hop[x.j, x.b] + drawing.quadratic[x.a, x.b] + drawing.quadratic[x.i, x.j]
        fixed -= drawing.quadratic[x.a, x.j] + drawing.quadratic[x.i, x.b]
        varying += batch.field[sample, x.b] - batch.field[sample, x.j]
        if x.i == x.b and x.a == x.j:
            fixed += drawing.exchange
    return wp.exp(held(fixed) + varying)


@wp.func
def frozen_ratio(frozen: Frozen, orbitals: int, sample: int, x: Excitation) -> wp.float64:
    """By Wick's theorem, and also before the fermion sign."""
    a = x.spin * orbitals + x.a
    b = x.second_spin * orbitals + x.b
    total = wp.float64(0.0)
    for term in range(frozen.terms):
        ratio = float(frozen.replacements[sample, a, x.first, term])
        if x.second >= 0:
            ratio *= frozen.replacements[sample, b, x.second, term]
            ratio -= frozen.replacements[sample, a, x.second, term] * frozen.replacements[sample, b, x.first, term]
        total += frozen.shares[sample, term] * wp.float64(ratio)
    return total


@wp.func
def write(written: Written, sample: int, slot: int, x: Excitation, element: wp.float64) -> None:
    row = sample * written.elements.shape[1] + slot
    passed = hop(written.targets, row, x.spin, x.i, x.a)
    if x.second >= 0:
        passed += hop(written.targets, row, x.second_spin, x.j, x.b)
    written.elements[sample, slot] = wp.where(passed % 2 == 0, element, -element)


@wp.kernel
def scan(
    integrals: DeviceIntegrals,
    drawing: Drawing,
    batch: Batch,
    tallies: wp.array2d[Tally],
    is_writing: bool,
    frozen: Frozen,
    written: Written,
) -> None:
    """Tally a segment. Or write its draws, where `add_up` has left the sums before it in place of its tally.

    One kernel does both, so that both add the same chances with the same rounding.
    """
    segment, sample = wp.tid()
    kind = batch.segments[segment, 0]
    before = Tally()
    is_controlled = False
    if is_writing:
        before = tallies[segment, sample]
        if frozen.terms > 0:
            is_controlled = frozen.is_unsound[sample] == 0
    certain = wp.float64(0.0)
    rest = wp.float64(0.0)
    chances = wp.float64(0.0)
    large = wp.float64(0.0)
    control = wp.float64(0.0)
    for outer in range(outer_count(integrals, kind, batch.segments[segment, 1])):
        for inner in range(inner_count(integrals, kind, outer)):
            x = excitation_at(integrals, batch, sample, segment, outer, inner)
            element = element_of(integrals, batch, sample, x)
            if wp.abs(element) <= wp.float64(NEGLIGIBLE):
                continue
            passed = wp.floor(before[2] + chances)
            slot = int(passed + before[3] + large)
            weight = wp.float64(0.0)
            if wp.abs(element) >= drawing.threshold:
                large += wp.float64(1.0)
                weight = wp.float64(1.0)
            else:
                size = wp.abs(element) * guessed_ratio(drawing, batch, sample, x)
                chance = wp.min(size * batch.scale[sample], wp.float64(1.0))
                chances += chance
                certain += wp.floor(chance)
                rest += size * (wp.float64(1.0) - wp.floor(chance))
                if wp.floor(before[2] + chances) > passed:
                    weight = wp.float64(1.0) / chance
            if is_writing and weight > wp.float64(0.0) and slot < written.elements.shape[1]:
                write(written, sample, slot, x, weight * element)
            if is_controlled:
                control += element * frozen_ratio(frozen, integrals.orbitals, sample, x) * (wp.float64(1.0) - weight)
    if is_writing:
        written.control[segment, sample] = control
    else:
        tallies[segment, sample] = Tally(certain, rest, chances, large)


@wp.kernel
def rescale(batch: Batch, tallies: wp.array2d[Tally], draws: wp.float64) -> None:
    """Raise each sample's scale, so that its chances come nearer to adding up to `draws`."""
    sample = wp.tid()
    total = Tally()
    for segment in range(tallies.shape[0]):
        total += tallies[segment, sample]
    batch.scale[sample] = wp.max(batch.scale[sample], (draws - total[0]) / wp.max(total[1], wp.float64(1e-100)))


@wp.kernel
def add_up(tallies: wp.array2d[Tally], offsets: wp.array[wp.float64], counts: wp.array[wp.int64]) -> None:
    """Replace each tally by the sum of those before it, and count the row's elements."""
    sample = wp.tid()
    total = Tally(wp.float64(0.0), wp.float64(0.0), offsets[sample], wp.float64(0.0))
    for segment in range(tallies.shape[0]):
        own = Tally(tallies[segment, sample])
        tallies[segment, sample] = total
        total += own
    counts[sample] = wp.int64(wp.floor(total[2]) + total[3])
