"""Named tuples that compiled code passes by reference.

numba passes a tuple by value, and an array as seven or more words. The tables of an event loop then make a thousand
arguments of every call, and most of the time of compiling goes into packing and unpacking them. A *record* is laid out
once, on the stack of the call from Python, and is a single pointer from there on.
"""

import hashlib
from typing import Any, TypeVar

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    lower_getattr_generic,
    models,
    register_model,
    typeof_impl,
    unbox,
)

Class = TypeVar("Class", bound=type)


class _Record(types.Type):
    """numba's type for the instances of a `record` class whose fields have these `types`."""

    def __init__(self, source: Any, kinds: tuple[Any, ...]) -> None:
        self.fields = source._fields
        self.types = kinds
        # The name tells types apart, and goes into that of every function that takes one, so it is kept short.
        digest = hashlib.sha256(repr((source.__module__, self.fields, kinds)).encode()).hexdigest()
        super().__init__(f"{source.__name__}_{digest[:16]}")


def record(source: Class) -> Class:
    """Decorates a `NamedTuple`. Compiled code can read its fields by name, but not build, unpack or return one."""

    @typeof_impl.register(source)
    def _(value: Any, context: Any) -> _Record:
        return _Record(source, tuple(typeof_impl(field, context) for field in value))

    return source


register_model(_Record)(lambda manager, kind: models.PrimitiveModel(manager, kind, cgutils.voidptr_t))


def _layout(context: Any, kind: Any) -> Any:
    """LLVM's type for a field. A record within a record is laid out in place."""
    if isinstance(kind, _Record):
        return ir.LiteralStructType([_layout(context, field) for field in kind.types])
    return context.get_value_type(kind)


def _field_address(context: Any, builder: Any, kind: _Record, address: Any, number: int) -> Any:
    offset = _layout(context, kind).get_element_offset(context.target_data, number)
    return builder.gep(address, [cgutils.intp_t(offset)], inbounds=True)


@unbox(_Record)
def _unbox(kind: _Record, value: Any, boxing: Any) -> NativeValue:
    builder = boxing.builder
    address = builder.bitcast(cgutils.alloca_once(builder, _layout(boxing.context, kind)), cgutils.voidptr_t)
    _fill(kind, value, boxing, address)
    return NativeValue(address, is_error=boxing.pyapi.c_api_error())


def _fill(kind: Any, value: Any, boxing: Any, address: Any) -> None:
    """Write a Python object, whose type has been checked, at this address."""
    context, builder = boxing.context, boxing.builder
    if isinstance(kind, _Record):
        for number, field in enumerate(kind.types):
            item = boxing.pyapi.tuple_getitem(value, number)
            _fill(field, item, boxing, _field_address(context, builder, kind, address, number))
    elif isinstance(kind, types.Array):  # the tuple outlives the call, so no reference to it need be counted
        context.subtarget(enable_nrt=False).get_python_api(builder).numba_array_adaptor(value, address)
    else:
        native = boxing.unbox(kind, value).value
        builder.store(native, builder.bitcast(address, native.type.as_pointer()))


@infer_getattr
class _Fields(AttributeTemplate):
    key = _Record

    def generic_resolve(self, kind: _Record, name: str) -> Any:
        return kind.types[kind.fields.index(name)] if name in kind.fields else None


@lower_getattr_generic(_Record)
def _read_field(context: Any, builder: Any, kind: _Record, address: Any, name: str) -> Any:
    number = kind.fields.index(name)
    field = kind.types[number]
    address = _field_address(context, builder, kind, address, number)
    if isinstance(field, _Record):
        return address
    return builder.call(_reader(builder.module, _layout(context, field)), [address])


def _reader(module: Any, layout: Any) -> Any:
    """A function that loads a value with this layout. Each module has it once, which keeps its text short."""
    name = f"femsir.read.{hashlib.sha256(str(layout).encode()).hexdigest()[:16]}"
    if name not in module.globals:
        function = ir.Function(module, ir.FunctionType(layout, [cgutils.voidptr_t]), name)
        function.linkage = "linkonce_odr"
        function.attributes.add("alwaysinline")
        builder = ir.IRBuilder(function.append_basic_block())
        builder.ret(_load_constant(builder, builder.bitcast(function.args[0], layout.as_pointer()), layout))
    return module.globals[name]


def _load_constant(builder: Any, pointer: Any, layout: Any) -> Any:
    """Load word by word, telling LLVM that no store changes these words, so that it may keep them in registers."""
    if not isinstance(layout, ir.Aggregate):
        word = builder.load(pointer)
        word.set_metadata("invariant.load", builder.module.add_metadata([]))
        return word
    value = layout(ir.Undefined)
    for number, part in enumerate(layout.elements):
        loaded = _load_constant(builder, cgutils.gep_inbounds(builder, pointer, 0, number), part)
        value = builder.insert_value(value, loaded, number)
    return value
