"""Arithmetic on sixteen numbers in single precision, as `runtime.intrinsics` has it for eight doubles."""

from typing import Any

from llvmlite import ir
from numba.core import types
from numba.extending import intrinsic, models, register_model

SINGLES = 16

_VECTOR = ir.VectorType(ir.FloatType(), SINGLES)


class _Singles(types.Type):
    """numba's type for sixteen singles that are kept in vector registers."""


_SINGLES = _Singles("singles")
register_model(_Singles)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Of group number `index` of the array, for the first two arguments."""
    array, index = signature.args[:2]
    stored = ir.VectorType(context.get_data_type(array.dtype), SINGLES)
    groups = builder.bitcast(context.make_array(array)(context, builder, arguments[0]).data, stored.as_pointer())
    return builder.gep(groups, [context.cast(builder, arguments[1], index, types.intp)])


@intrinsic
def load_group(typing: Any, array: Any, index: Any) -> Any:
    """``array[16 * index : 16 * (index + 1)]`` of a flat array of singles or doubles, unchecked."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        group = builder.load(_address(context, builder, signature, arguments), align=4)
        return group if array.dtype == types.float32 else builder.fptrunc(group, _VECTOR)

    return _SINGLES(array, index), generate


@intrinsic
def store_group(typing: Any, array: Any, index: Any, group: Any) -> Any:
    """The reverse of `load_group`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        stored = arguments[2]
        if array.dtype != types.float32:
            stored = builder.fpext(stored, ir.VectorType(ir.DoubleType(), SINGLES))
        builder.store(stored, _address(context, builder, signature, arguments), align=4)
        return context.get_dummy_value()

    return types.void(array, index, group), generate


@intrinsic
def ones(typing: Any) -> Any:
    return _SINGLES(), lambda *_: _VECTOR(SINGLES * [1.0])


@intrinsic
def zeros(typing: Any) -> Any:
    return _SINGLES(), lambda *_: _VECTOR(SINGLES * [0.0])


@intrinsic
def plus_multiple(typing: Any, total: Any, factor: Any, group: Any) -> Any:
    """total + factor · group."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        word = ir.IntType(32)
        first = builder.insert_element(_VECTOR(ir.Undefined), arguments[1], word(0))
        factors = builder.shuffle_vector(first, first, ir.VectorType(word, SINGLES)(SINGLES * [0]))
        return builder.fadd(builder.fmul(factors, arguments[2], flags=["contract"]), arguments[0], flags=["contract"])

    return _SINGLES(total, types.float32, group), generate
