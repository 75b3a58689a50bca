"""A SIMD vector type for Numba, so that a kernel reads as scalar code and does 16 or 8 problems at once.

LLVM splits a vector into whatever registers the machine has. Memory is reached through raw pointers,
with no bounds check, and indices count whole vectors.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import models, overload, register_model

from sannbf_hpc.kernels.cache import cache_folder

VECTOR_BYTES = 64
_CONTRACT = ("contract",)

_INTERNAL: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
helper: Callable[[Callable[..., Any]], Any] = numba.njit(error_model="numpy", forceinline=True, **_INTERNAL)
routine: Callable[[Callable[..., Any]], Any] = numba.njit(error_model="numpy", **_INTERNAL)
# Callers pass no typing context, which Numba's own annotation of this decorator does not know.
intrinsic: Callable[[Callable[..., Any]], Any] = numba.extending.intrinsic


def kernel(function: Callable[..., Any]) -> Any:
    """Numba settles where a function is cached as it is decorated, so the caller's own functions keep their place."""
    chosen = numba.config.CACHE_DIR  # type: ignore[attr-defined]
    folder = cache_folder("numba", chosen)
    numba.config.CACHE_DIR = str(folder)  # type: ignore[attr-defined]
    try:
        return numba.njit(cache=folder is not None, nogil=True, error_model="numpy")(function)
    finally:
        numba.config.CACHE_DIR = chosen  # type: ignore[attr-defined]


def aligned(count: int, dtype: Any) -> np.ndarray:
    """Uninitialized, and starting on a vector's boundary."""
    itemsize = np.dtype(dtype).itemsize
    raw = np.empty(count + VECTOR_BYTES // itemsize, dtype)
    skip = -raw.__array_interface__["data"][0] % VECTOR_BYTES // itemsize
    return raw[skip : skip + count]


def padded(values: np.ndarray, vectors: int = 1) -> np.ndarray:
    """A copy whose last axis fills a multiple of so many vectors."""
    width = vectors * VECTOR_BYTES // values.itemsize
    shape = (*values.shape[:-1], -(-values.shape[-1] // width) * width)
    copy = aligned(math.prod(shape), values.dtype).reshape(shape)
    copy[..., : values.shape[-1]], copy[..., values.shape[-1] :] = values, 0
    return copy


class Lanes(types.Type):
    def __init__(self, dtype: Any, size: int = VECTOR_BYTES) -> None:
        self.dtype, self.bits = dtype, dtype.bitwidth
        self.width = 8 * size // self.bits
        super().__init__(name=f"Lanes({dtype}, {self.width})")

    @property
    def llvm(self) -> Any:
        return ir.VectorType(ir.FloatType() if self.bits == 32 else ir.DoubleType(), self.width)

    @property
    def integers(self) -> Any:
        return ir.VectorType(ir.IntType(self.bits), self.width)

    @property
    def layout(self) -> tuple[int, int]:
        """The bits of the mantissa, and the bias of the exponent."""
        return (23, 127) if self.bits == 32 else (52, 1023)


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        super().__init__(manager, lanes, lanes.llvm)


def emit_constant(vector: Any, value: float) -> Any:
    return ir.Constant(vector, [value] * vector.count)


def emit_shuffle(builder: Any, left: Any, right: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(left, right, ir.Constant(ir.VectorType(ir.IntType(32), len(order)), order))


def emit_spread(context: Any, builder: Any, value: Any, given: Any, lanes: Lanes) -> Any:
    if isinstance(given, Lanes):
        return value
    scalar = context.cast(builder, value, given, lanes.dtype)
    first = builder.insert_element(emit_constant(lanes.llvm, 0.0), scalar, ir.IntType(32)(0))
    return emit_shuffle(builder, first, first, [0] * lanes.width)


def emit_call(builder: Any, lanes: Lanes, name: str, *values: Any) -> Any:
    signature = ir.FunctionType(lanes.llvm, [lanes.llvm] * len(values))
    full_name = f"llvm.{name}.v{lanes.width}f{lanes.bits}"
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, full_name), values)


def emit_vector_at(builder: Any, lanes: Lanes, address: Any, element: Any) -> Any:
    return builder.bitcast(builder.gep(address, [element]), lanes.llvm.as_pointer())


def _unary(emit: Callable[..., Any]) -> Any:
    def typer(_: Any, value: Any) -> Any:
        return value(value), lambda context, builder, signature, values: emit(builder, value, values[0])

    return intrinsic(typer)


def _binary(emit: Callable[..., Any]) -> Any:
    """An operation on two vectors, either of which may be a scalar."""

    def typer(_: Any, left: Any, right: Any) -> Any:
        lanes = left if isinstance(left, Lanes) else right

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            pairs = zip(values, signature.args, strict=True)
            return emit(builder, lanes, *(emit_spread(context, builder, *pair, lanes) for pair in pairs))

        return lanes(left, right), generate

    return intrinsic(typer)


def _define_operator(instruction: str, *operators: Any) -> None:
    apply = _binary(lambda builder, _, a, b: getattr(builder, instruction)(a, b, flags=_CONTRACT))

    def choose(left, right):  # type: ignore[no-untyped-def]  # Numba compares it with the lambda's signature
        if isinstance(left, Lanes) or isinstance(right, Lanes):
            return lambda left, right: apply(left, right)
        return None

    for symbol in operators:
        overload(symbol)(choose)


_define_operator("fadd", operator.add, operator.iadd)
_define_operator("fsub", operator.sub, operator.isub)
_define_operator("fmul", operator.mul, operator.imul)
_define_operator("fdiv", operator.truediv)


def emit_exponent(builder: Any, lanes: Lanes, value: Any) -> Any:
    shift, bias = lanes.layout
    raw = builder.bitcast(emit_call(builder, lanes, "fabs", value), lanes.integers)
    biased = builder.lshr(raw, emit_constant(lanes.integers, shift))
    return builder.fsub(_integers_to_lanes(builder, lanes, biased), emit_constant(lanes.llvm, float(bias)))


def _integers_to_lanes(builder: Any, lanes: Lanes, integers: Any) -> Any:
    # 2^shift + n holds n in its low bits; most processors cannot convert 64-bit vectors directly.
    shift, bias = lanes.layout
    joined = builder.or_(integers, emit_constant(lanes.integers, (bias + shift) << shift))
    return builder.fsub(builder.bitcast(joined, lanes.llvm), emit_constant(lanes.llvm, 2.0**shift))


def emit_power_of_two(builder: Any, lanes: Lanes, power: Any) -> Any:
    shift, bias = lanes.layout
    power = emit_extreme(builder, ">", power, emit_constant(lanes.llvm, -float(bias)))
    power = emit_extreme(builder, "<", power, emit_constant(lanes.llvm, float(bias)))
    biased = builder.bitcast(builder.fadd(power, emit_constant(lanes.llvm, 2.0**shift + bias)), lanes.integers)
    return builder.bitcast(builder.shl(biased, emit_constant(lanes.integers, shift)), lanes.llvm)


def emit_extreme(builder: Any, comparison: str, left: Any, right: Any) -> Any:
    return builder.select(builder.fcmp_ordered(comparison, left, right), left, right)


def _emit_exp(builder: Any, lanes: Lanes, value: Any) -> Any:
    """2^n times a Taylor series on |r| ≤ ln 2 / 2."""
    value = emit_extreme(builder, ">", value, emit_constant(lanes.llvm, -60.0))
    value = emit_extreme(builder, "<", value, emit_constant(lanes.llvm, 60.0))
    power = emit_call(builder, lanes, "rint", builder.fmul(value, emit_constant(lanes.llvm, 1 / math.log(2))))
    rest = emit_call(builder, lanes, "fmuladd", power, emit_constant(lanes.llvm, -math.log(2)), value)
    series = emit_constant(lanes.llvm, 0.0)
    for order in range(6 if lanes.bits == 32 else 13, -1, -1):
        term = emit_constant(lanes.llvm, 1 / math.factorial(order))
        series = emit_call(builder, lanes, "fmuladd", series, rest, term)
    return builder.fmul(series, emit_power_of_two(builder, lanes, power))


sqrt = _unary(lambda builder, lanes, value: emit_call(builder, lanes, "sqrt", value))
copysign = _binary(lambda builder, lanes, a, b: emit_call(builder, lanes, "copysign", a, b))
maximum = _binary(lambda builder, _, a, b: emit_extreme(builder, ">", a, b))
minimum = _binary(lambda builder, _, a, b: emit_extreme(builder, "<", a, b))
ceil = _unary(lambda builder, lanes, value: emit_call(builder, lanes, "ceil", value))
#: 1 where a ≥ b, and 0 elsewhere.
at_least = _binary(
    lambda builder, lanes, a, b: builder.select(
        builder.fcmp_ordered(">=", a, b), emit_constant(lanes.llvm, 1.0), emit_constant(lanes.llvm, 0.0)
    )
)
#: floor(log2 |x|); for zero, the lowest exponent of the type.
exponent_of = _unary(emit_exponent)
#: 2^n for whole n; zero below the type's range.
power_of_two = _unary(emit_power_of_two)
#: e^x, with x held within ±60.
exp = _unary(_emit_exp)


@intrinsic
def pointer(_: Any, array: Any) -> Any:
    """The address of a contiguous array, which the caller must keep alive."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return context.make_array(array)(context, builder, values[0]).data

    return types.CPointer(array.dtype)(array), generate


@intrinsic
def filled(_: Any, address: Any, value: Any) -> Any:
    """A vector of the pointer's type with `value` in every lane."""
    lanes = Lanes(address.dtype)
    return lanes(address, value), lambda context, builder, _, v: emit_spread(context, builder, v[1], value, lanes)


@intrinsic
def load(_: Any, address: Any, index: Any) -> Any:
    lanes = Lanes(address.dtype)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        element = builder.mul(values[1], values[1].type(lanes.width))
        return builder.load(emit_vector_at(builder, lanes, values[0], element), align=1)

    return lanes(address, types.intp), generate


@intrinsic
def store(_: Any, address: Any, index: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        element = builder.mul(values[1], values[1].type(lanes.width))
        builder.store(values[2], emit_vector_at(builder, lanes, values[0], element), align=1)

    return types.void(address, types.intp, lanes), generate


@intrinsic
def lanes_at_least(_: Any, lanes: Any, bound: Any) -> Any:
    """A bit for each lane that reaches the bound."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        reached = builder.fcmp_ordered(">=", values[0], emit_spread(context, builder, values[1], bound, lanes))
        return builder.zext(builder.bitcast(reached, ir.IntType(lanes.width)), ir.IntType(64))

    return types.int64(lanes, bound), generate


@intrinsic
def lane(_: Any, lanes: Any, index: Any) -> Any:
    return lanes.dtype(lanes, types.intp), lambda _, builder, __, v: builder.extract_element(v[0], v[1])


@intrinsic
def lane_sum(_: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        total, half = values[0], lanes.width // 2
        while half:
            total = builder.fadd(total, emit_shuffle(builder, total, total, [i ^ half for i in range(lanes.width)]))
            half //= 2
        return builder.extract_element(total, ir.IntType(32)(0))

    return lanes.dtype(lanes), generate


@intrinsic
def lowest_bit(_: Any, word: Any) -> Any:
    return types.int64(types.int64), lambda _, builder, __, v: builder.cttz(v[0], ir.IntType(1)(0))


@intrinsic
def count_bits(_: Any, word: Any) -> Any:
    return types.int64(types.int64), lambda _, builder, __, v: builder.ctpop(v[0])
