"""Teaches numba what `lanes` does. LLVM fits the vectors to whichever processor it finds."""

import functools
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from streamfdr.ledger import lanes

# Several short vectors, since LLVM takes apart one whose length is not a power of two.
STEP = 4
VECTOR = ir.VectorType(ir.DoubleType(), STEP)
VECTORS = ir.ArrayType(VECTOR, lanes.WIDTH // STEP)


class LanesType(types.Type):  # type: ignore[misc]
    pass


LANES = LanesType("Lanes")
ARRAY, FLOAT, INT = types.Array, types.Float, types.Integer
register_model(LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, VECTORS))


def define(function: Any, result: Any, kinds: tuple[type, ...], emit: Callable[..., Any]) -> None:
    """Compile `function`, for arguments of these `kinds`, to `emit` for each short vector."""

    @functools.wraps(function)  # numba reads its parameters
    def result_of(*given: Any) -> Any:
        return result if all(map(isinstance, given, kinds)) else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        emitted = []
        for part in range(VECTORS.count):
            select = functools.partial(_argument, context, builder, part)
            emitted.append(emit(builder, *map(select, signature.args, values)))
        if result == LANES:
            return cgutils.pack_array(builder, emitted)
        if result == types.float64:
            return _total(builder, emitted)
        return context.get_dummy_value()

    type_callable(function)(lambda context: result_of)
    lower_builtin(function, *kinds)(lower)


def _argument(context: Any, builder: Any, part: int, kind: Any, value: Any) -> Any:
    """An array becomes a pointer, moved on to this part, and a float a vector of copies."""
    if isinstance(kind, ARRAY):
        assert (kind.dtype, kind.layout) == (types.float64, "C")
        data = cgutils.create_struct_proxy(kind)(context, builder, value).data
        return builder.gep(data, [cgutils.intp_t(part * STEP)])
    if isinstance(kind, FLOAT):
        first = builder.insert_element(VECTOR(None), value, cgutils.int32_t(0))
        return builder.shuffle_vector(first, first, ir.VectorType(cgutils.int32_t, STEP)(None))
    return builder.extract_value(value, part) if kind == LANES else value


def _address(builder: Any, data: Any, start: Any) -> Any:
    return builder.bitcast(builder.gep(data, [start]), VECTOR.as_pointer())


def _read(builder: Any, data: Any, start: Any) -> Any:
    return builder.load(_address(builder, data, start), align=8)


def _write(builder: Any, data: Any, start: Any, values: Any) -> None:
    builder.store(values, _address(builder, data, start), align=8)


def _zero_below(builder: Any, values: Any, least: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", values, least), VECTOR(None), values)


def _at_most(builder: Any, values: Any, most: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", values, most), values, most)


def _total(builder: Any, parts: list[Any]) -> Any:
    each = [builder.extract_element(x, cgutils.int32_t(k)) for x in parts for k in range(STEP)]
    return functools.reduce(builder.fadd, each)


define(lanes.read, LANES, (ARRAY, INT), _read)
define(lanes.write, types.none, (ARRAY, INT, LanesType), _write)
define(lanes.zero_below, LANES, (LanesType, FLOAT), _zero_below)
define(lanes.at_most, LANES, (LanesType, FLOAT), _at_most)
define(lanes.total, types.float64, (LanesType,), lambda builder, values: values)
for operation, instruction in {
    operator.add: ir.IRBuilder.fadd,
    operator.sub: ir.IRBuilder.fsub,
    operator.mul: ir.IRBuilder.fmul,
    operator.truediv: ir.IRBuilder.fdiv,
}.items():
    for operands in ((LanesType, LanesType), (LanesType, FLOAT), (FLOAT, LanesType)):
        define(operation, LANES, operands, instruction)
