"""Vectors of 64 bytes for Numba loops. LLVM maps them onto whatever registers the CPU has.

Left to vectorise rows of some tens of numbers itself, LLVM spends half the time on their ends.
Nothing here checks bounds, and arrays must be C-contiguous.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir  # type: ignore[import-untyped, unused-ignore]
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, register_model

VECTOR_BYTES = 64

_INT32 = ir.IntType(32)

# Numba calls each `@intrinsic` function below with the types of its arguments. The function returns
# its signature and a `build` function that emits its LLVM code.
intrinsic: Callable[[Any], Callable[..., Any]] = extending.intrinsic


class Vector(types.Type):  # type: ignore[misc]
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        self.lanes = VECTOR_BYTES * 8 // dtype.bitwidth
        super().__init__(name=f"Vector({dtype})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, vector: Vector) -> None:
        lane = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(lane, vector.lanes))


@intrinsic
def splat(_: Any, number: Any) -> Any:
    """A vector with `number` in every lane."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _splat(builder, arguments[0], signature.return_type.lanes)

    return Vector(number)(number), build


@intrinsic
def load(_: Any, array: Any, offset: Any) -> Any:
    """The vector that begins at `array.flat[offset]`."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_pointer(context, builder, signature, arguments), align=1)

    return Vector(array.dtype)(array, types.intp), build


@intrinsic
def load_one(_: Any, array: Any, offset: Any) -> Any:
    """`splat(array.flat[offset])`, without Numba's test for a negative index."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        number = builder.load(_element(context, builder, signature, arguments))
        return _splat(builder, number, signature.return_type.lanes)

    return Vector(array.dtype)(array, types.intp), build


@intrinsic
def store(_: Any, array: Any, offset: Any, vector: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _pointer(context, builder, signature, arguments), align=1)

    return types.void(array, types.intp, Vector(array.dtype)), build


@intrinsic
def multiply_add(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a·b + c, lane by lane."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _call(builder, f"llvm.fmuladd.{_suffix(a)}", arguments[0].type, arguments)

    return a(a, a, a), build


@intrinsic
def lane_sum(_: Any, vector: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lane = context.get_value_type(vector.dtype)
        name = f"llvm.vector.reduce.fadd.{_suffix(vector)}"
        return _call(builder, name, lane, [lane(-0.0), arguments[0]], fastmath=("reassoc",))

    return vector.dtype(vector), build


@intrinsic
def prefetch(_: Any, array: Any, offset: Any) -> Any:
    """Start to bring `array.flat[offset]` into the second-level cache. Any offset is safe."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = builder.bitcast(
            _element(context, builder, signature, arguments), cgutils.voidptr_t
        )
        for_reading, second_level, of_data = _INT32(0), _INT32(2), _INT32(1)
        _call(
            builder,
            "llvm.prefetch.p0",
            ir.VoidType(),
            [pointer, for_reading, second_level, of_data],
        )

    return types.void(array, types.intp), build


def _element(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.gep(data, [arguments[1]])


def _pointer(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    vector = context.get_value_type(Vector(signature.args[0].dtype))
    return builder.bitcast(_element(context, builder, signature, arguments), vector.as_pointer())


def _splat(builder: Any, number: Any, lanes: int) -> Any:
    empty = ir.Constant(ir.VectorType(number.type, lanes), ir.Undefined)
    first = builder.insert_element(empty, number, _INT32(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(_INT32, lanes), None))


def _call(builder: Any, name: str, returns: Any, arguments: Any, **options: Any) -> Any:
    kind = ir.FunctionType(returns, [argument.type for argument in arguments])
    function = cgutils.get_or_insert_function(builder.module, kind, name)
    return builder.call(function, arguments, **options)


def _suffix(vector: Vector) -> str:
    return f"v{vector.lanes}f{vector.dtype.bitwidth}"
