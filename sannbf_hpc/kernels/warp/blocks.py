"""The kernels in which a block of lanes works on one configuration: amplitudes, and whole Metropolis chains."""

from functools import cache
from typing import Any, NamedTuple, TypeAlias

import warp as wp

from sannbf_hpc.kernels.warp.determinants import Lane, Scaled, Work, barrier, from_orbitals, lane_of
from sannbf_hpc.kernels.warp.integrals import DeviceIntegrals
from sannbf_hpc.kernels.warp.layout import Form, Network
from sannbf_hpc.kernels.warp.moves import Moved, RowSums, propose
from sannbf_hpc.kernels.warp.network import from_network
from sannbf_hpc.kernels.warp.runtime import OPTIONS
from sannbf_hpc.kernels.warp.strings import Strings, copy_row, has, uniform

#: Bytes of shared memory that a block may ask for. The less it takes, the more blocks run at once.
CAPACITIES = (6 * 1024, 16 * 1024, 28 * 1024, 47 * 1024)
_SHARED = """
#if defined(__CUDA_ARCH__)
__shared__
#else
static
#endif
double memory[%d];
return (uint64_t)memory;
"""
Results: TypeAlias = wp.array2d[wp.float64]


@wp.struct
class Walk:
    """`moves` moves from the stream of this `key`. `edges` are the running sums of the shares of the kinds."""

    moves: int
    key: wp.int64
    exponent: wp.float64
    edges: wp.vec3d
    numbers: wp.array[wp.int64]
    proposed: Strings
    proposals: wp.array[Moved]


@wp.func
def in_irrep(form: Form, strings: Strings, row: int) -> bool:
    irrep = int(0)
    for orbital in range(form.orbitals):
        if has(strings, row, 0, orbital) != has(strings, row, 1, orbital):
            irrep ^= form.labels[orbital]
    return irrep == form.irrep


@wp.func
def walk_one(
    form: Form,
    network: Network,
    weights: Work,
    integrals: DeviceIntegrals,
    sums: RowSums,
    walk: Walk,
    strings: Strings,
    results: Results,
    row: int,
    work: Work,
    lane: Lane,
) -> None:
    """`results` [3, B] has the sign, the log and the count of moves made. Lane 0 proposes, and all decide alike."""
    own = Scaled(results[0, row], results[1, row])
    made = int(0)
    owner = walk.numbers[row]
    for move in range(walk.moves):
        barrier()
        if lane.number == 0:
            share = uniform(walk.key, owner, move) * walk.edges[2]
            kind = wp.where(walk.edges[0] <= share, 1, 0) + wp.where(walk.edges[1] <= share, 1, 0)
            first = uniform(walk.key, owner, walk.moves + move)
            second = uniform(walk.key, owner, 2 * walk.moves + move)
            copy_row(strings, row, walk.proposed, row)
            walk.proposals[row] = propose(integrals, sums, walk.proposed, row, kind, first, second)
        barrier()
        proposal = walk.proposals[row]
        if proposal[1] > wp.float64(0.0):
            new = Scaled(wp.float64(0.0), wp.float64(-wp.inf))
            if in_irrep(form, walk.proposed, row):
                new = from_network(form, network, weights, walk.proposed, row, work, lane)
            gain = (new[1] - own[1]) * walk.exponent + proposal[0]
            is_taken = wp.log(uniform(walk.key, owner, 3 * walk.moves + move)) < gain or own[0] == wp.float64(0.0)
            if is_taken and new[1] < wp.float64(wp.inf):
                own = new
                made += 1
                if lane.number == 0:
                    copy_row(walk.proposed, row, strings, row)
    if lane.number == 0:
        results[0, row] = own[0]
        results[1, row] = own[1]
        results[2, row] = results[2, row] + wp.float64(made)


class BlockKernels(NamedTuple):
    amplitudes: Any
    determinants: Any
    advance: Any


@cache
def block_kernels(real: Any, capacity: int) -> BlockKernels:
    """For one precision and one size of shared memory.

    Each takes `spill` [blocks, numbers], the blocks' memory where shared memory is too small, and else [blocks, 0].
    A block works on every so-manyth row.
    """
    kernel = wp.kernel(module="unique", module_options=OPTIONS)
    numbers = capacity // wp.types.type_size_in_bytes(real)

    @wp.func_native(_SHARED % (capacity // 8))
    def shared_address() -> wp.uint64: ...

    @wp.func
    def memory_of(spill: wp.array2d[real], block: int) -> wp.array[real]:
        if spill.shape[1] > 0:
            return spill[block]
        return wp.array(ptr=shared_address(), shape=(numbers,), dtype=real)

    @kernel
    def amplitudes(
        form: Form,
        network: Network,
        weights: wp.array[real],
        strings: Strings,
        results: Results,
        spill: wp.array2d[real],
    ) -> None:
        block, number = wp.tid()
        lane = lane_of(number)
        for row in range(block, strings.shape[0], spill.shape[0]):
            value = from_network(form, network, weights, strings, row, memory_of(spill, block), lane)
            if number == 0:
                results[0, row] = value[0]
                results[1, row] = value[1]

    @kernel
    def determinants(
        form: Form,
        orbitals: wp.array4d[real],
        labels: wp.array[wp.int64],
        strings: Strings,
        results: Results,
        spill: wp.array2d[real],
    ) -> None:
        block, number = wp.tid()
        lane = lane_of(number)
        for row in range(block, strings.shape[0], spill.shape[0]):
            value = from_orbitals(form, orbitals, int(labels[row]), strings, row, memory_of(spill, block), lane)
            if number == 0:
                results[0, row] = value[0]
                results[1, row] = value[1]

    @kernel
    def advance(
        form: Form,
        network: Network,
        weights: wp.array[real],
        integrals: DeviceIntegrals,
        sums: RowSums,
        walk: Walk,
        strings: Strings,
        results: Results,
        spill: wp.array2d[real],
    ) -> None:
        block, number = wp.tid()
        lane = lane_of(number)
        for row in range(block, strings.shape[0], spill.shape[0]):
            walk_one(
                form, network, weights, integrals, sums, walk, strings, results, row, memory_of(spill, block), lane
            )

    return BlockKernels(amplitudes, determinants, advance)
