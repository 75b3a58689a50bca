"""Projections on symmetries: of a permutation group by a configuration's images, and on an irrep."""

import warp as wp

from sannbf_hpc.kernels.warp.determinants import Scaled, plus, sign_and_log
from sannbf_hpc.kernels.warp.runtime import OPTIONS, Table
from sannbf_hpc.kernels.warp.strings import Strings, count_below, flip, has

wp.set_module_options(OPTIONS)


@wp.kernel
def permute(
    targets: wp.array2d[wp.int64],
    signs: Table,
    characters: wp.array[wp.float64],
    strings: Strings,
    images: Strings,
    factors: Table,
) -> None:
    sample, operation = wp.tid()
    row = sample * targets.shape[0] + operation
    factor = wp.float64(characters[operation])
    for spin in range(2):
        for word in range(strings.shape[2]):
            images[row, spin, word] = wp.int64(0)
        placed = int(0)
        for orbital in range(targets.shape[1]):
            if has(strings, sample, spin, orbital):
                target = int(targets[operation, orbital])
                overtaken = placed - count_below(images, row, spin, target)
                factor *= signs[operation, orbital] * wp.float64(1 - 2 * (overtaken % 2))
                flip(images, row, spin, target)
                placed += 1
    factors[sample, operation] = factor


@wp.kernel
def add_images(factors: Table, signs: wp.array[wp.float64], logs: wp.array[wp.float64], results: Table) -> None:
    sample = wp.tid()
    total = Scaled()
    for operation in range(factors.shape[1]):
        row = sample * factors.shape[1] + operation
        total = plus(total, Scaled(signs[row], logs[row]), factors[sample, operation])
    result = sign_and_log(total)
    results[0, sample] = result[0]
    results[1, sample] = result[1]


@wp.kernel
def keep_irrep(
    labels: wp.array[wp.int32],
    irrep: int,
    strings: Strings,
    signs: wp.array[wp.float64],
    logs: wp.array[wp.float64],
    results: Table,
) -> None:
    sample = wp.tid()
    product = int(0)
    for orbital in range(labels.shape[0]):
        if has(strings, sample, 0, orbital) != has(strings, sample, 1, orbital):
            product ^= labels[orbital]
    results[0, sample] = wp.where(product == irrep, signs[sample], wp.float64(0.0))
    results[1, sample] = wp.where(product == irrep, logs[sample], wp.float64(-wp.inf))
