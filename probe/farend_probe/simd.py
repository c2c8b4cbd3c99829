"""SIMD vectors for kernels, as LLVM's own, which it fits to whatever registers a processor has.

Numba vectorises a loop only along its innermost index, and finishes each short row one number at a
time. With these a kernel can keep a strip of columns in registers while it goes down the lines.
Places in arrays count elements from the first, whatever the shape, and are not checked.

Numba does not see that a cached kernel depends on this file: delete `*.nbi` after changing it.
"""

import operator
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model
from numpy.typing import NDArray

_Number = float | np.number[Any]
_INDEX = ir.IntType(32)


class Vector(Protocol):
    """The other operand is a vector of the same type, or a number. Integers wrap round."""

    def __add__(self, other: "Vector | _Number") -> "Vector": ...
    def __sub__(self, other: "Vector | _Number") -> "Vector": ...
    def __mul__(self, other: "Vector | _Number") -> "Vector": ...


class _VectorType(types.Type):  # type: ignore[misc]
    def __init__(self, dtype: Any, lanes: int) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(f"Vector({dtype}, {lanes})")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, vector: _VectorType) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


def _instruction(result: Any, arguments: tuple[Any, ...], build: Callable[..., Any]) -> Any:
    """An intrinsic's signature and code. `build` is given the context, the builder and values."""
    return result(*arguments), lambda context, builder, _, values: build(context, builder, *values)


def _address(context: Any, builder: Any, kind: Any, array: Any, at: Any, vector: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [at]), context.get_value_type(vector).as_pointer())


def _shuffled(builder: Any, first: Any, second: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.VectorType(_INDEX, len(order))(order))


def _load(_: Any, array: Any, at: Any, lanes: Any) -> Any:
    vector = _VectorType(array.dtype, lanes.literal_value)

    def build(context: Any, builder: Any, values: Any, place: Any, _: Any) -> Any:
        return builder.load(_address(context, builder, array, values, place, vector), align=1)

    return _instruction(vector, (array, types.intp, lanes), build) if array.layout == "C" else None


def _load_pixels(_: Any, plane: Any, row: Any, column: Any, lanes: Any) -> Any:
    vector = _VectorType(types.uint8, lanes.literal_value)

    def build(context: Any, builder: Any, pixels: Any, y: Any, x: Any, _: Any) -> Any:
        array, kind = (
            context.make_array(plane)(context, builder, pixels),
            context.get_value_type(vector),
        )
        height, width = cgutils.unpack_tuple(builder, array.shape)
        stride = builder.extract_value(array.strides, 0)
        at = builder.add(builder.mul(y, stride), x)
        end = builder.add(builder.mul(builder.sub(height, y.type(1)), stride), width)
        left, start = builder.sub(end, at), _address(context, builder, plane, pixels, at, vector)
        spare, usual = cgutils.alloca_once(builder, kind), builder.block
        with builder.if_then(builder.icmp_signed("<", left, y.type(vector.lanes)), likely=False):
            builder.store(kind(None), spare)
            some = builder.select(builder.icmp_signed("<", left, y.type(0)), y.type(0), left)
            cgutils.raw_memcpy(builder, spare, start, some, 1)
            last = builder.block
        source = builder.phi(start.type)
        source.add_incoming(start, usual)
        source.add_incoming(spare, last)
        return builder.load(source, align=1)

    return _instruction(vector, (plane, types.intp, types.intp, lanes), build)


def _prefetch(_: Any, array: Any, at: Any) -> Any:
    def build(context: Any, builder: Any, values: Any, place: Any) -> None:
        start = _address(context, builder, array, values, place, types.uint8)
        kind = ir.FunctionType(ir.VoidType(), [start.type, _INDEX, _INDEX, _INDEX])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(hint, [start, _INDEX(0), _INDEX(3), _INDEX(1)])  # To read, keep, and as data.

    return _instruction(types.none, (array, types.intp), build)


def _store(_: Any, array: Any, at: Any, vector: Any) -> Any:
    def build(context: Any, builder: Any, values: Any, place: Any, value: Any) -> None:
        builder.store(value, _address(context, builder, array, values, place, vector), align=1)

    if (vector.dtype, "C") != (array.dtype, array.layout):
        return None
    return _instruction(types.none, (array, types.intp, vector), build)


def _zeros(_: Any, dtype: Any, lanes: Any) -> Any:
    vector = _VectorType(dtype.instance_type, lanes.literal_value)
    return _instruction(
        vector, (dtype, lanes), lambda context, *_: context.get_constant_null(vector)
    )


def _convert(_: Any, vector: Any, dtype: Any) -> Any:
    result = _VectorType(dtype.instance_type, vector.lanes)

    def build(context: Any, builder: Any, value: Any, _: Any) -> Any:
        signed = vector.dtype.signed
        to_float = builder.sitofp if signed else builder.uitofp
        widen = builder.sext if signed else builder.zext
        change = to_float if isinstance(result.dtype, types.Float) else widen
        return change(value, context.get_value_type(result))

    return _instruction(result, (vector, dtype), build)


def _distance(_: Any, first: Any, second: Any) -> Any:
    def build(context: Any, builder: Any, a: Any, b: Any) -> Any:
        b = _operand(context, builder, b, second, first)
        less = builder.icmp_unsigned("<", a, b)
        return builder.sub(builder.select(less, b, a), builder.select(less, a, b))

    return _instruction(first, (first, second), build)


def _cumulative(_: Any, vector: Any) -> Any:
    def build(_: Any, builder: Any, value: Any) -> Any:
        lanes, step = vector.lanes, 1
        while step < lanes:
            order = list(range(lanes - step, 2 * lanes - step))
            value = builder.add(value, _shuffled(builder, value.type(None), value, order))
            step *= 2
        return value

    return _instruction(vector, (vector,), build)


def _lane(_: Any, vector: Any, number: Any) -> Any:
    return _instruction(
        vector.dtype, (vector, types.intp), lambda _, builder, *pair: builder.extract_element(*pair)
    )


def _interleave(_: Any, first: Any, second: Any) -> Any:
    order = [n // 2 + n % 2 * first.lanes for n in range(2 * first.lanes)]
    result = _VectorType(first.dtype, len(order))
    return _instruction(
        result, (first, second), lambda _, builder, a, b: _shuffled(builder, a, b, order)
    )


def _operand(context: Any, builder: Any, value: Any, kind: Any, vector: _VectorType) -> Any:
    """A vector as it is, or a number in every lane."""
    if kind == vector:
        return value
    number = context.cast(builder, value, kind, vector.dtype)
    one = builder.insert_element(context.get_constant_null(vector), number, _INDEX(0))
    return _shuffled(builder, one, one, [0] * vector.lanes)


def _define(name: str) -> None:
    """The operator of this name, which is also that of LLVM's instruction."""

    def typed(_: Any, first: Any, second: Any) -> Any:
        def build(context: Any, builder: Any, a: Any, b: Any) -> Any:
            apply = getattr(builder, "f" * isinstance(first.dtype, types.Float) + name)
            return apply(a, _operand(context, builder, b, second, first))

        return _instruction(first, (first, second), build)

    instruction = intrinsic(typed)

    def chosen(first: Any, second: Any) -> Any:
        fits = second == first or isinstance(second, types.Number)
        if isinstance(first, _VectorType) and fits:
            return lambda first, second: instruction(first, second)
        return None

    for spelling in (name, f"i{name}"):
        overload(getattr(operator, spelling), strict=False)(chosen)


for _name in ("add", "sub", "mul"):
    _define(_name)

_Array = NDArray[Any]
load: Callable[[_Array, int, int], Vector] = intrinsic(prefer_literal=True)(_load)
"""From an array and a place, a constant number of lanes."""
load_pixels: Callable[[_Array, int, int, int], Vector] = intrinsic(prefer_literal=True)(
    _load_pixels
)
"""From a plane, a row and a column. Lanes past the row's end are safe to read, and mean nothing."""
prefetch: Callable[[_Array, int], None] = intrinsic(_prefetch)
"""Start to bring this place into the cache. It may lie outside the array."""
store: Callable[[_Array, int, Vector], None] = intrinsic(_store)
zeros: Callable[[type[np.generic], int], Vector] = intrinsic(prefer_literal=True)(_zeros)
convert: Callable[[Vector, type[np.generic]], Vector] = intrinsic(_convert)
"""Integers as wider ones, or as floats."""
distance: Callable[[Vector, Vector | int], Vector] = intrinsic(_distance)
"""The absolute difference of unsigned integers."""
cumulative: Callable[[Vector], Vector] = intrinsic(_cumulative)
"""Each lane's integer plus all those before it."""
lane: Callable[[Vector, int], Any] = intrinsic(_lane)
interleave: Callable[[Vector, Vector], Vector] = intrinsic(_interleave)
"""Twice as many lanes, from the two in turn."""
