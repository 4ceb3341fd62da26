"""Short float64 vectors for numba kernels.

A filter is a recurrence, so numba's loop vectoriser cannot help it. These map straight onto LLVM
vector types, which LLVM lowers to whatever the processor has: SSE2, AVX2, AVX-512 or NEON.
"""

import math
import operator
from collections.abc import Callable, Iterable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, overload, register_model

from qcodes_parity._jit import inlined

Lanes = Any
intrinsic: Any = extending.intrinsic  # numba's stubs keep the typing context among the arguments
_DOUBLE, _INT32, _INT64 = ir.DoubleType(), ir.IntType(32), ir.IntType(64)


class LanesType(types.Type):
    def __init__(self, count: int) -> None:
        self.count = count
        super().__init__(name=f"Lanes{count}")


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: LanesType) -> None:
        super().__init__(manager, lanes, ir.VectorType(_DOUBLE, lanes.count))


def _gather(builder: Any, scalars: list[Any]) -> Any:
    vector = ir.Constant(ir.VectorType(_DOUBLE, len(scalars)), None)
    for index, scalar in enumerate(scalars):
        vector = builder.insert_element(vector, scalar, _INT32(index))
    return vector


def _lanewise(emit: Callable[..., Any], *operands: Any) -> Any:
    """Type and lower an operation on vectors, broadcasting any scalar operand."""
    lanes = next(operand for operand in operands if isinstance(operand, LanesType))

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vectors = [
            value if kind == lanes else _gather(builder, [value] * lanes.count)
            for value, kind in zip(values, signature.args, strict=True)
        ]
        return emit(builder, *vectors)

    return lanes(*(lanes if operand == lanes else types.float64 for operand in operands)), lower


def _define_operator(symbol: Callable[..., Any], instruction: str) -> None:
    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        return _lanewise(lambda builder, a, b: getattr(builder, instruction)(a, b), left, right)

    @overload(symbol, jit_options={"forceinline": True})
    def _(left, right):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
        if isinstance(left, LanesType) or isinstance(right, LanesType):
            return lambda left, right: apply(left, right)
        return None


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")


@intrinsic
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a * b + c, fused where the processor can."""

    def emit(builder: Any, *vectors: Any) -> Any:
        kind = vectors[0].type
        function = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(kind, [kind] * 3), f"llvm.fmuladd.v{kind.count}f64"
        )
        return builder.call(function, vectors)

    return _lanewise(emit, a, b, c)


@intrinsic
def larger(_: Any, a: Any, b: Any) -> Any:
    """The larger in each lane; `b` where `a` is NaN."""
    return _lanewise(lambda ib, x, y: ib.select(ib.fcmp_ordered(">", x, y), x, y), a, b)


@intrinsic
def smaller(_: Any, a: Any, b: Any) -> Any:
    return _lanewise(lambda ib, x, y: ib.select(ib.fcmp_ordered("<", x, y), x, y), a, b)


@intrinsic
def pack(_: Any, scalars: Any) -> Any:
    """A vector from a tuple of floats."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _gather(builder, cgutils.unpack_tuple(builder, values[0]))

    return LanesType(len(scalars))(types.UniTuple(types.float64, len(scalars))), lower


@intrinsic
def lane(_: Any, vector: Any, index: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.extract_element(*values)

    return types.float64(vector, types.intp), lower


def _shuffle(builder: Any, first: Any, second: Any, order: Iterable[int]) -> Any:
    indices = [_INT32(index) for index in order]
    mask = ir.Constant(ir.VectorType(_INT32, len(indices)), indices)
    return builder.shuffle_vector(first, second, mask)


def _rearrangement(source: Callable[[int, int], int]) -> Any:
    """An intrinsic f(vector, literal) whose lane k takes the value of lane source(k, literal)."""

    @intrinsic(prefer_literal=True)
    def rearrange(_: Any, vector: Any, literal: Any) -> Any:
        if not isinstance(literal, types.IntegerLiteral):
            return None
        order = [source(index, literal.literal_value) for index in range(vector.count)]
        return vector(vector, literal), lambda _c, ib, _s, x: _shuffle(ib, x[0], x[0], order)

    return rearrange


swapped = _rearrangement(operator.xor)
# Fills both lanes of each neighbouring pair from its lane 0 or 1.
doubled = _rearrangement(lambda index, which: index & ~1 | which)


@intrinsic
def joined(_: Any, first: Any, second: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _shuffle(builder, values[0], values[1], range(2 * first.count))

    return LanesType(2 * first.count)(first, first), lower


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any, count: int) -> Any:
    fields = context.make_array(kind)(context, builder, array)
    if context.enable_boundscheck:
        for end in (index, builder.add(index, index.type(count - 1))):
            cgutils.do_boundscheck(context, builder, end, fields.nitems)
    first = builder.gep(fields.data, [index])
    return builder.bitcast(first, ir.VectorType(_DOUBLE, count).as_pointer())


@intrinsic(prefer_literal=True)
def load(_: Any, array: Any, index: Any, count: Any) -> Any:
    """`count` (a literal) values from flat position `index` of a C-ordered array."""
    if not isinstance(count, types.IntegerLiteral) or array.dtype != types.float64:
        return None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(context, builder, array, values[0], values[1], count.literal_value)
        return builder.load(address, align=8, typ=ir.VectorType(_DOUBLE, count.literal_value))

    return LanesType(count.literal_value)(array, types.intp, count), lower


@intrinsic
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(context, builder, array, values[0], values[1], vector.count)
        builder.store(values[2], address, align=8)
        return context.get_dummy_value()

    return types.void(array, types.intp, vector), lower


@intrinsic
def _low_bits_as_exponent(_: Any, vector: Any) -> Any:
    def emit(builder: Any, value: Any) -> Any:
        integers = ir.VectorType(_INT64, vector.count)
        shift = ir.Constant(integers, [_INT64(52)] * vector.count)
        return builder.bitcast(builder.shl(builder.bitcast(value, integers), shift), value.type)

    return _lanewise(emit, vector)


# Adding this rounds to an integer and leaves it, biased as an exponent, in the low bits.
_ROUNDER = 1.5 * 2.0**52 + 1023
_TAYLOR = tuple(math.log(2) ** k / math.factorial(k) for k in range(12))


@inlined
def exp2(x: Lanes) -> Lanes:
    """2**x to 1e-14, for |x| below 1000."""
    shifted = x + _ROUNDER
    f = x - (shifted - _ROUNDER)
    f2, c = f * f, _TAYLOR
    # Even and odd terms side by side halve the chain of dependent operations.
    even = fma(fma(fma(fma(fma(f2, c[10], c[8]), f2, c[6]), f2, c[4]), f2, c[2]), f2, c[0])
    odd = fma(fma(fma(fma(fma(f2, c[11], c[9]), f2, c[7]), f2, c[5]), f2, c[3]), f2, c[1])
    return fma(odd, f, even) * _low_bits_as_exponent(shifted)


@inlined
def quick_exp2(x: Lanes) -> Lanes:
    """2**x to 1e-8, for |x| below 1000."""
    shifted = x + _ROUNDER
    f = x - (shifted - _ROUNDER)
    f2, c = f * f, _TAYLOR
    even = fma(fma(fma(f2, c[6], c[4]), f2, c[2]), f2, c[0])
    odd = fma(fma(fma(f2, c[7], c[5]), f2, c[3]), f2, c[1])
    return fma(odd, f, even) * _low_bits_as_exponent(shifted)


@inlined
def total(x: Lanes) -> Lanes:
    """The sum of eight lanes, in every lane."""
    x = x + swapped(x, 1)
    x = x + swapped(x, 2)
    return x + swapped(x, 4)
