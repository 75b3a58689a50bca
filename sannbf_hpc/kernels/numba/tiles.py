"""Operations on a small block of vectors that stays in registers, unrolled as they are emitted."""

import functools
import itertools
import os
from collections.abc import Iterable
from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils

from sannbf_hpc.kernels.numba.lanes import (
    VECTOR_BYTES,
    Lanes,
    emit_call,
    emit_constant,
    emit_exponent,
    emit_extreme,
    emit_power_of_two,
    emit_shuffle,
    emit_spread,
    emit_vector_at,
    intrinsic,
)

# A product's sums must fit in registers: AVX-512 has room for 32 of our vectors, AVX2 and NEON for 8.
_FEATURES = os.environ.get("NUMBA_CPU_FEATURES", binding.get_host_cpu_features().flatten())
TILE_ITEMS, TILE_VECTORS = (8, 3) if "+avx512f" in _FEATURES else (6, 1)
TILE_DEPTH, LARGEST_EXPANDED, PIECES = 8, 5, 4
#: Where a vector takes two registers, a tile of one and a half vectors saves the work on padding.
HAS_NARROW_TILE, NARROW_ITEMS = TILE_VECTORS == 1, 4


def _moved(builder: Any, address: Any, *factors: Any) -> Any:
    """The address so many elements on as the product of the factors."""
    values = [ir.IntType(64)(factor) if isinstance(factor, int) else factor for factor in factors]
    return builder.gep(address, [functools.reduce(builder.mul, values)])


def _vector(builder: Any, lanes: Lanes, address: Any, index: int) -> Any:
    return emit_vector_at(builder, lanes, address, ir.IntType(64)(index * lanes.width))


def _in_register(builder: Any, address: Any) -> Any:
    """Hides how an address was found. LLVM would else index every load, which costs Intel cores twice as much."""
    return builder.asm(ir.FunctionType(address.type, [address.type]), "", "=r,0", [address], False)


def _by_size(builder: Any, size: Any, sizes: Iterable[int], emit: Any) -> None:
    """Emit code for each of the sizes, and run the one that is asked for."""
    for known in sizes:
        with builder.if_then(builder.icmp_signed("==", size, size.type(known))):
            emit(known)


@intrinsic
def transpose_tile(_: Any, target: Any, index: Any, source: Any, starts: Any, first: Any, shift: Any) -> Any:
    """Lane l of target vector index + j becomes source[starts[first + l] + shift + j], for j below width / PIECES.

    A piece is 16 bytes. Loads put each in its place, since shuffles between pieces are slow without AVX-512.
    """
    lanes = Lanes(target.dtype)
    side = lanes.width // PIECES
    half, piece = side // 2, ir.VectorType(lanes.llvm.element, side).as_pointer()
    low = [at + i + other for at in range(0, lanes.width, side) for i in range(half) for other in (0, lanes.width)]
    high = [position + half for position in low]

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        target, index, source, starts, first, shift = values
        rows = []
        for lane in range(lanes.width):
            start = builder.load(builder.gep(starts, [builder.add(first, first.type(lane))]))
            rows.append(builder.load(builder.bitcast(builder.gep(source, [builder.add(start, shift)]), piece), align=1))
        while len(rows) > side:
            order = list(range(2 * rows[0].type.count))
            rows = [
                emit_shuffle(builder, rows[i], rows[i + side], order) for i in range(len(rows)) if not i // side % 2
            ]
        for _ in range(half.bit_length()):
            rows = [emit_shuffle(builder, rows[i], rows[i + half], part) for i in range(half) for part in (low, high)]
        for column, vector in enumerate(rows):
            element = builder.mul(builder.add(index, index.type(column)), index.type(lanes.width))
            builder.store(vector, emit_vector_at(builder, lanes, target, element), align=1)

    return types.void(target, types.intp, source, starts, types.intp, types.intp), generate


def _emit_product(context: Any, builder: Any, values: Any, whole: Lanes, part: Lanes, height: int, count: int) -> None:
    """A tile of `height` items by `count` vectors of the type `part`. Layouts count `whole` vectors."""
    out, out_layout, weights, weight_layout, inputs, input_layout, items, first, _ = values
    (out_start, out_stride), (weight_start, weight_stride), (depth, input_stride) = (
        cgutils.unpack_tuple(builder, layout) for layout in (out_layout, weight_layout, input_layout)
    )
    out, weights = _moved(builder, out, out_start, whole.width), _moved(builder, weights, weight_start, whole.width)
    chosen = [builder.load(_moved(builder, _moved(builder, items, first), n)) for n in range(height)]
    rows = [_moved(builder, inputs, item, input_stride, whole.width) for item in chosen]

    def weights_at(row: Any) -> list[Any]:
        address = _moved(builder, weights, row, weight_stride, whole.width)
        return [builder.load(_vector(builder, part, address, column), align=1) for column in range(count)]

    biases = weights_at(depth)
    sums = [[cgutils.alloca_once_value(builder, bias) for bias in biases] for _ in rows]
    with cgutils.for_range_slice(builder, depth.type(0), depth, depth.type(TILE_DEPTH)) as (top, _):
        near = [_in_register(builder, _moved(builder, row, top)) for row in rows]
        for step in range(TILE_DEPTH):
            columns = weights_at(builder.add(top, top.type(step)))
            for row, own in zip(near, sums, strict=True):
                factor = emit_spread(context, builder, builder.load(_moved(builder, row, step)), part.dtype, part)
                for column, total in zip(columns, own, strict=True):
                    builder.store(emit_call(builder, part, "fmuladd", factor, column, builder.load(total)), total)
    for item, own in zip(chosen, sums, strict=True):
        address = _moved(builder, out, item, out_stride, whole.width)
        for column, total in enumerate(own):
            builder.store(builder.load(total), _vector(builder, part, address, column), align=1)


@intrinsic
def multiply_tile(
    _: Any, out: Any, out_layout: Any, weights: Any, weight_layout: Any, inputs: Any, input_layout: Any, items: Any,
    first: Any, halves: Any,
) -> Any:  # fmt: skip
    """out[item] = inputs[item] · weights + bias, for TILE_ITEMS of `items` from `first`, and so many half vectors.

    `halves` is even, or it is 3 for NARROW_ITEMS. Layouts are (start, stride) in vectors, and for the inputs
    (depth, stride). The depth is a multiple of TILE_DEPTH, and the bias is the row after it.
    """
    whole = Lanes(out.dtype)
    tiles = {2 * count: (whole, TILE_ITEMS, count) for count in range(1, TILE_VECTORS + 1)}
    if HAS_NARROW_TILE:
        tiles[3] = Lanes(out.dtype, VECTOR_BYTES // 2), NARROW_ITEMS, 3

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        _by_size(builder, values[-1], tiles, lambda size: _emit_product(context, builder, values, whole, *tiles[size]))

    pair = types.UniTuple(types.intp, 2)
    return types.void(out, pair, weights, pair, inputs, pair, items, types.intp, types.intp), generate


@intrinsic
def expanded_determinant(_: Any, work: Any, start: Any, stride: Any, size: Any) -> Any:
    """(value, power of two) of a matrix of size 0 to LARGEST_EXPANDED, by minors: no root and no division."""
    lanes = Lanes(work.dtype)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        work, start, stride, size = values
        work, zero = _moved(builder, work, start, lanes.width), emit_constant(lanes.llvm, 0.0)
        value, power = (cgutils.alloca_once_value(builder, emit_constant(lanes.llvm, one)) for one in (1.0, 0.0))

        def emit(count: int) -> None:
            minors: dict[tuple[int, ...], Any] = {(): emit_constant(lanes.llvm, 1.0)}
            shifts = zero
            for row in range(count):
                address = _moved(builder, work, row, stride, lanes.width)
                entries = [builder.load(_vector(builder, lanes, address, column), align=1) for column in range(count)]
                sizes = [emit_call(builder, lanes, "fabs", entry) for entry in entries]
                shift = emit_exponent(
                    builder, lanes, functools.reduce(functools.partial(emit_extreme, builder, ">"), sizes)
                )
                scale = emit_power_of_two(builder, lanes, builder.fneg(shift))
                entries, shifts = [builder.fmul(entry, scale) for entry in entries], builder.fadd(shifts, shift)
                for columns in itertools.combinations(range(count), row + 1):
                    total = zero
                    for place, column in enumerate(columns):
                        entry = builder.fneg(entries[column]) if (row + place) % 2 else entries[column]
                        rest = minors[columns[:place] + columns[place + 1 :]]
                        total = emit_call(builder, lanes, "fmuladd", entry, rest, total)
                    minors[columns] = total
            builder.store(minors[tuple(range(count))], value)
            builder.store(shifts, power)

        _by_size(builder, size, range(1, LARGEST_EXPANDED + 1), emit)
        return context.make_tuple(builder, signature.return_type, [builder.load(value), builder.load(power)])

    return types.UniTuple(lanes, 2)(work, types.intp, types.intp, types.intp), generate
