"""Teaches Numba our records, tables and primitives. It is imported only to compile.

A record or a table is one address, so passing it costs nothing and compiles quickly.
"""

import ctypes
import operator
import platform
from collections.abc import Callable, Iterable
from functools import cache
from typing import Any, get_args, get_type_hints

import numba
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, AttributeTemplate, infer_global

from megastation.native import primitives
from megastation.native.records import SCALARS, Single, is_record, offset_of

OPTIONS = {"_nrt": False, "error_model": "numpy"}
BYTE, INT, LONG = ir.IntType(8), ir.IntType(32), ir.IntType(64)
SCALAR_TYPES = {
    int: types.int64,
    float: types.float64,
    Single: types.float32,
    bool: types.boolean,
    type(None): types.none,
}


class RecordType(types.Type):  # type: ignore[misc]
    def __init__(self, cls: Any) -> None:
        self.cls, self.hints = cls, get_type_hints(cls)
        super().__init__(f"{cls.__module__}.{cls.__name__}")


class TableType(types.Type):  # type: ignore[misc]
    def __init__(self, row: Any) -> None:
        self.row = row
        super().__init__(f"Table[{type_of(row)}]")


@cache
def type_of(kind: Any) -> Any:
    if kind in SCALAR_TYPES:
        return SCALAR_TYPES[kind]
    return RecordType(kind) if is_record(kind) else TableType(*get_args(kind))


def to_llvm(function: Callable[..., Any], steps: Iterable[Callable[..., Any]], name: str) -> str:
    """A module in which `function` has this name and C's convention. It may call `steps`."""
    for step in steps:
        _allow(step)
    for c_function in primitives.C_FUNCTIONS:
        _allow_c(c_function)
    *arguments, result = map(type_of, get_type_hints(function).values())
    compiled = numba.cfunc(result(*arguments), **OPTIONS)(function)
    return str(compiled.inspect_llvm()).replace(compiled.native_name, name)


@cache
def _allow(step: Callable[..., Any]) -> None:
    """With one signature, or Numba would compile it anew for each constant that it is passed."""
    *arguments, result = map(type_of, get_type_hints(step).values())
    signature = result(*arguments)

    @cache
    def compiled() -> Any:
        options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, **OPTIONS}
        return numba.njit(signature, **options)(step).overloads[signature.args]

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        context.add_linking_libs([compiled().library])
        return context.call_internal(builder, compiled().fndesc, signature, values)

    _define(step, lambda given: signature, emit)


def _define(function: Any, signature_for: Callable[[Any], Any], emit: Callable[..., Any]) -> None:
    template = {"key": function, "generic": lambda self, given, keywords: signature_for(given)}
    infer_global(function, types.Function(type("Template", (AbstractTemplate,), template)))
    extending.lower_builtin(function, types.VarArg(types.Any))(emit)


for _type in (RecordType, TableType):
    extending.register_model(_type)(extending.models.OpaqueModel)


def _at(context: Any, builder: Any, base: Any, offset: Any, kind: Any) -> Any:
    place = builder.gep(base, [offset])
    return builder.bitcast(place, context.get_data_type(kind).as_pointer())


def _field(context: Any, builder: Any, owner: RecordType, base: Any, name: str) -> tuple[Any, Any]:
    kind = type_of(owner.hints[name])
    return kind, _at(context, builder, base, LONG(offset_of(owner.cls, name)), kind)


@extending.infer_getattr
class Fields(AttributeTemplate):  # type: ignore[misc]
    key = RecordType

    def generic_resolve(self, owner: RecordType, name: str) -> Any:
        return type_of(owner.hints[name]) if name in owner.hints else None


def _get_field(context: Any, builder: Any, owner: RecordType, base: Any, name: str) -> Any:
    return context.unpack_value(builder, *_field(context, builder, owner, base, name))


def _set_field(context: Any, builder: Any, signature: Any, values: Any, name: str) -> None:
    kind, place = _field(context, builder, signature.args[0], values[0], name)
    context.pack_value(
        builder, kind, context.cast(builder, values[1], signature.args[1], kind), place
    )


def _row(context: Any, builder: Any, rows: TableType, values: Any) -> Any:
    size = ctypes.sizeof(SCALARS.get(rows.row, rows.row))
    return builder.gep(values[0], [builder.mul(values[1], LONG(size))])


def _get_row(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    row, kind = _row(context, builder, signature.args[0], values), signature.return_type
    if isinstance(kind, RecordType):
        return row
    return context.unpack_value(builder, kind, _at(context, builder, row, LONG(0), kind))


def _set_row(context: Any, builder: Any, signature: Any, values: Any) -> None:
    row, kind = _row(context, builder, signature.args[0], values), signature.args[2]
    context.pack_value(builder, kind, values[2], _at(context, builder, row, LONG(0), kind))


class Indexing(AbstractTemplate):  # type: ignore[misc]
    def generic(self, given: Any, keywords: Any) -> Any:
        if not isinstance(rows := given[0], TableType):
            return None
        row = type_of(rows.row)
        return types.none(rows, types.int64, row) if given[2:] else row(rows, types.int64)


extending.lower_getattr_generic(RecordType)(_get_field)
extending.lower_setattr_generic(RecordType)(_set_field)
extending.lower_builtin(operator.getitem, TableType, types.int64)(_get_row)
extending.lower_builtin(operator.setitem, TableType, types.int64, types.Any)(_set_row)
for _operator in (operator.getitem, operator.setitem):
    infer_global(_operator)(Indexing)


def _all_ints(given: Any) -> Any:
    return types.int64(*[types.int64] * len(given))


def _call(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    kind = ir.FunctionType(INT, [LONG] * len(values[1:]))
    return builder.sext(
        builder.call(builder.inttoptr(values[0], kind.as_pointer()), values[1:]), LONG
    )


@cache
def _allow_c(function: Callable[..., int]) -> None:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind, name = ir.FunctionType(INT, [LONG] * len(values)), primitives.C_FUNCTIONS[function]
        declared = cgutils.get_or_insert_function(builder.module, kind, name)
        return builder.sext(builder.call(declared, values), LONG)

    _define(function, _all_ints, emit)


def _fence(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    builder.fence("seq_cst")
    return context.get_dummy_value()


def _relax(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    hint = {"x86_64": "pause", "aarch64": "yield", "arm64": "yield"}.get(platform.machine(), "")
    builder.asm(ir.FunctionType(ir.VoidType(), []), hint, "~{memory}", [], side_effect=True)
    return context.get_dummy_value()


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.ptrtoint(values[0], LONG)


_define(primitives.call, _all_ints, _call)
_define(primitives.fence, lambda given: types.none(), _fence)
_define(primitives.relax, lambda given: types.none(), _relax)
_define(primitives.address, lambda given: types.int64(*given), _address)
