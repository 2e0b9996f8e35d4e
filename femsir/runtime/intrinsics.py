"""Instructions that numba lacks: prefetching, a choice with no branch, a call by address, and vectors of eight.

LLVM maps the eight onto whatever vector registers the processor has. Its own vectoriser does poorly on the short
loops of a sparse solver, and cannot keep sums in registers across an outer loop.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, models, register_model

LANES = 8

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_WORD = ir.IntType(32)


class _Lanes(types.Type):
    """numba's type for eight doubles that are kept in vector registers."""


_LANES = _Lanes("lanes")
register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Of ``array[index]``, for the first two arguments."""
    array, index = signature.args[:2]
    view = context.make_array(array)(context, builder, arguments[0])
    index = context.cast(builder, arguments[1], index, types.intp)
    if array.ndim == 1 and array.is_contig:
        return builder.gep(view.data, [index])
    return cgutils.pointer_add(builder, view.data, builder.mul(index, builder.extract_value(view.strides, 0)))


def _shuffled(builder: Any, vector: Any, source: Callable[[int], int]) -> Any:
    """The vector whose lane k is lane ``source(k)`` of this one."""
    return builder.shuffle_vector(vector, vector, ir.VectorType(_WORD, LANES)([source(k) for k in range(LANES)]))


@intrinsic
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Start loading ``array[index]``. Any index is safe, and nothing is changed."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = builder.bitcast(_address(context, builder, signature, arguments), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _WORD, _WORD, _WORD])
        function = builder.module.declare_intrinsic("llvm.prefetch", [cgutils.voidptr_t], kind)
        builder.call(function, [address, _WORD(0), _WORD(3), _WORD(1)])  # to read, to keep close, of data
        return context.get_dummy_value()

    return types.void(array, index), generate


@intrinsic
def either(typing: Any, condition: Any, yes: Any, no: Any) -> Any:
    """``yes if condition else no`` for integers, without the branch that LLVM would otherwise make of it."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        chosen = builder.select(*arguments)
        chosen.set_metadata("unpredictable", builder.module.add_metadata([]))
        return chosen

    return types.int64(types.boolean, types.int64, types.int64), generate


@intrinsic
def scaled(typing: Any, bits: Any, count: Any) -> Any:
    """The whole part and the fraction of `count` times a fraction. Both fractions are 64 bits, in units of 2⁻⁶⁴."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        wide, word = ir.IntType(128), ir.IntType(64)
        product = builder.mul(*(builder.zext(argument, wide) for argument in arguments))
        halves = [builder.trunc(builder.lshr(product, wide(64)), word), builder.trunc(product, word)]
        return context.make_tuple(builder, signature.return_type, halves)

    pair = types.UniTuple(types.uint64, 2)  # type: ignore[attr-defined]
    return pair(types.uint64, types.uint64), generate


@intrinsic
def call_at(typing: Any, address: Any, first: Any, second: Any) -> Any:
    """Call the C function at this address, which takes the doubles in two tuples and returns a double."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        numbers = [number for point in arguments[1:] for number in cgutils.unpack_tuple(builder, point)]
        kind = ir.FunctionType(ir.DoubleType(), [ir.DoubleType()] * len(numbers))
        return builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), numbers)

    return types.float64(types.int64, first, second), generate


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """``array[index : index + 8]`` of a flat array of doubles or singles, unchecked."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments)
        stored = ir.VectorType(context.get_data_type(array.dtype), LANES)
        vector = builder.load(builder.bitcast(address, stored.as_pointer()), align=array.dtype.bitwidth // 8)
        return vector if stored == _VECTOR else builder.fpext(vector, _VECTOR)

    return _LANES(array, index), generate


@intrinsic
def store(typing: Any, array: Any, index: Any, lanes: Any) -> Any:
    """The reverse of `load`, for doubles."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments)
        builder.store(arguments[2], builder.bitcast(address, _VECTOR.as_pointer()), align=8)
        return context.get_dummy_value()

    return types.void(array, index, lanes), generate


@intrinsic
def splat(typing: Any, value: Any) -> Any:
    """Eight copies of a number."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _shuffled(builder, builder.insert_element(_VECTOR(ir.Undefined), arguments[0], _WORD(0)), lambda k: 0)

    return _LANES(types.float64), generate


@intrinsic
def fused(typing: Any, first: Any, second: Any, third: Any) -> Any:
    """first · second + third."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fadd(builder.fmul(*arguments[:2], flags=["contract"]), arguments[2], flags=["contract"])

    return _LANES(first, second, third), generate


@intrinsic
def total(typing: Any, lanes: Any) -> Any:
    """The sum of the eight, in three rounds of pairwise additions."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = arguments[0]
        for gap in (4, 2, 1):
            vector = builder.fadd(vector, _shuffled(builder, vector, gap.__xor__))
        return builder.extract_element(vector, _WORD(0))

    return types.float64(lanes), generate
