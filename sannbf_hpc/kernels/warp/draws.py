"""The systematic draws among a row's elements, and the control variate.

A small element's size is |H| times the guide's guess, and its chance is its sample's scale times that, or one if that
is more. A large element has the chance one. Only `scan` reads every element: the other kernels go through the few runs
that they need. Sums are taken in a fixed order, so they repeat bit for bit.
"""

from typing import TypeAlias

import warp as wp

from sannbf_hpc.kernels.interface import NEGLIGIBLE
from sannbf_hpc.kernels.warp.frozen import Cofactors, Frozen, cofactors_of, exponent_of, frozen_ratio, sound_bundles
from sannbf_hpc.kernels.warp.integrals import DeviceIntegrals
from sannbf_hpc.kernels.warp.rows import Batch, Drawing, Guess, Run, common_guess, element_of, guessed_ratio, run_at
from sannbf_hpc.kernels.warp.runtime import OPTIONS, Table, integer_entry
from sannbf_hpc.kernels.warp.strings import Strings, copy_row, hop

wp.set_module_options(OPTIONS)
Scales: TypeAlias = wp.array[wp.float64]
#: [4, B, runs]: of each run the sum of the sizes, the largest, the count of large elements, and Σ H_nm Φ(m) / Φ(n).
Scanned: TypeAlias = wp.array3d[wp.float64]
SIZES, LARGEST_SIZE, LARGE_COUNT, CONTROL = range(4)
#: [2, B, runs]: of each run how many small elements are sure to be drawn, and the sizes of the rest.
Tallies: TypeAlias = wp.array3d[wp.float64]


@wp.func
def size_of(
    drawing: Drawing, batch: Batch, sample: int, run: Run, common: Guess, b: int, element: wp.float64
) -> wp.float64:
    """Zero for a large element and for a negligible one."""
    if wp.abs(element) <= wp.float64(NEGLIGIBLE) or wp.abs(element) >= drawing.threshold:
        return wp.float64(0.0)
    return wp.abs(element) * guessed_ratio(drawing, batch, sample, run, common, b)


@wp.func
def is_large(drawing: Drawing, element: wp.float64) -> bool:
    return wp.abs(element) > wp.float64(NEGLIGIBLE) and wp.abs(element) >= drawing.threshold


@wp.kernel
def scan(
    integrals: DeviceIntegrals,
    drawing: Drawing,
    batch: Batch,
    frozen: Frozen,
    order: wp.array[wp.int32],
    scanned: Scanned,
) -> None:
    """A run is gone through once for each bundle of the control variate, and at least once."""
    sample, thread = wp.tid()
    number = order[thread]
    run = run_at(integrals, batch, sample, number)
    common = common_guess(drawing, batch, sample, run)
    bundles = sound_bundles(frozen, sample)
    sizes = wp.float64(0.0)
    largest = wp.float64(0.0)
    large = int(0)
    control = wp.float64(0.0)
    for bundle in range(wp.max(bundles, 1)):
        cofactors = Cofactors()
        if bundles > 0:
            cofactors = cofactors_of(frozen, sample, bundle, run)
        for place in range(run.start, run.end):
            b = integer_entry(batch.listed, sample, place)
            element = element_of(integrals, batch, sample, run, b)
            if bundles > 0:
                control += element * frozen_ratio(frozen, cofactors, run, b)
            if bundle == 0:
                size = size_of(drawing, batch, sample, run, common, b, element)
                sizes += size
                largest = wp.where(size > largest, size, largest)
                large += int(is_large(drawing, element))
    scanned[SIZES, sample, number] = sizes
    scanned[LARGEST_SIZE, sample, number] = largest
    scanned[LARGE_COUNT, sample, number] = wp.float64(large)
    scanned[CONTROL, sample, number] = control


@wp.kernel
def tally(
    integrals: DeviceIntegrals, drawing: Drawing, batch: Batch, scanned: Scanned, scales: Scales, tallies: Tallies
) -> None:
    sample, number = wp.tid()
    certain = int(0)
    rest = wp.float64(scanned[SIZES, sample, number])
    if scanned[LARGEST_SIZE, sample, number] * scales[sample] >= wp.float64(1.0):
        run = run_at(integrals, batch, sample, number)
        common = common_guess(drawing, batch, sample, run)
        rest = wp.float64(0.0)
        for place in range(run.start, run.end):
            b = integer_entry(batch.listed, sample, place)
            size = size_of(drawing, batch, sample, run, common, b, element_of(integrals, batch, sample, run, b))
            if size * scales[sample] >= wp.float64(1.0):
                certain += 1
            else:
                rest += size
    tallies[0, sample, number] = wp.float64(certain)
    tallies[1, sample, number] = rest


@wp.kernel
def rescale(totals: Table, draws: wp.float64, scales: Scales) -> None:
    """Raise each sample's scale, so that its chances come nearer to adding up to `draws`."""
    sample = wp.tid()
    scales[sample] = wp.max(scales[sample], (draws - totals[0, sample]) / wp.max(totals[1, sample], wp.float64(1e-100)))


@wp.kernel
def list_chances(
    scanned: Scanned, tallies: Tallies, scales: Scales, offsets: wp.array[wp.float64], chances: Table
) -> None:
    """`chances` [B, 1 + runs] gets the sample's offset, and then the sum of each run's chances."""
    sample, number = wp.tid()
    if number == 0:
        chances[sample, 0] = offsets[sample]
    else:
        certain = scanned[LARGE_COUNT, sample, number - 1] + tallies[0, sample, number - 1]
        chances[sample, number] = certain + scales[sample] * tallies[1, sample, number - 1]


@wp.func
def run_that_reaches(running: Table, sample: int, wanted: wp.float64) -> int:
    low = int(0)
    high = int(running.shape[1] - 2)
    while low < high:
        middle = (low + high) // 2
        if running[sample, middle + 1] >= wanted:
            high = middle
        else:
            low = middle + 1
    return low


@wp.kernel
def draw(
    integrals: DeviceIntegrals,
    drawing: Drawing,
    batch: Batch,
    frozen: Frozen,
    scales: Scales,
    running: Table,
    targets: Strings,
    drawn: wp.array3d[wp.float64],
) -> None:
    """Slot k gets the element at which the running sum of the chances reaches k + 1, or else the sample and zero.

    `drawn` [4, B, slots] gets the tables of `Candidates`.
    """
    sample, slot = wp.tid()
    row = sample * drawn.shape[2] + slot
    wanted = wp.float64(slot + 1)
    copy_row(batch.strings, sample, targets, row)
    for table in range(4):
        drawn[table, sample, slot] = wp.float64(0.0)
    if not running[sample, running.shape[1] - 1] >= wanted:
        return
    number = run_that_reaches(running, sample, wanted)
    run = run_at(integrals, batch, sample, number)
    common = common_guess(drawing, batch, sample, run)
    total = wp.float64(running[sample, number])
    found = int(-1)
    weighted = wp.float64(0.0)
    for place in range(run.start, run.end):
        b = integer_entry(batch.listed, sample, place)
        element = element_of(integrals, batch, sample, run, b)
        chance = wp.min(size_of(drawing, batch, sample, run, common, b, element) * scales[sample], wp.float64(1.0))
        chance = wp.where(is_large(drawing, element), wp.float64(1.0), chance)
        if chance > wp.float64(0.0):
            found = b
            weighted = element / chance
            total += chance
            if total >= wanted:
                break
    if found < 0:
        return
    passed = int(0)
    if run.first >= 0:
        passed = hop(targets, row, run.spin, run.i, run.a)
    passed += hop(targets, row, run.second_spin, run.j, found)
    drawn[0, sample, slot] = wp.where(passed % 2 == 0, weighted, -weighted)
    drawn[1, sample, slot] = wp.abs(weighted) * guessed_ratio(drawing, batch, sample, run, common, found)
    if frozen.bundles == 0:
        return
    ratio = wp.float64(0.0)
    for bundle in range(sound_bundles(frozen, sample)):
        ratio += frozen_ratio(frozen, cofactors_of(frozen, sample, bundle, run), run, found)
    drawn[2, sample, slot] = weighted * ratio
    drawn[3, sample, slot] = exponent_of(frozen, run, found)
