"""Vectors of `WIDTH` floats, for kernels whose rows are too short for LLVM to vectorise well.

A vector stays in registers, and supports +, − and × with another vector or a scalar. LLVM splits it
to fit the processor, so the code is portable. Indices are not checked: the array must be
contiguous, and hold `WIDTH` values from the given offset on.
"""

import operator
from collections.abc import Callable
from typing import Any, cast

from llvmlite import ir
from numba import extending, types
from numba.extending import models, overload, register_model

WIDTH = 16

# Numba's type stubs wrongly count the typing context as an argument of the call.
intrinsic = cast(Callable[[Callable[..., Any]], Callable[..., Any]], extending.intrinsic)


class _Vector(types.Type):
    def __init__(self, dtype: types.Float) -> None:
        self.dtype = dtype
        super().__init__(f"Vector({dtype})")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, WIDTH))  # type: ignore[no-untyped-call]


def _address(context: Any, builder: Any, kind: Any, array: Any, offset: Any) -> Any:
    first = builder.gep(context.make_array(kind)(context, builder, array).data, [offset])
    return builder.bitcast(first, context.get_value_type(_Vector(kind.dtype)).as_pointer())


@intrinsic
def load(_: Any, array: Any, offset: Any) -> Any:
    """load(array, offset) is the vector that starts at array.flat[offset]."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, *values), align=1)

    if array.layout != "C":
        return None
    return _Vector(array.dtype)(array, types.intp), generate


@intrinsic
def store(_: Any, array: Any, offset: Any, vector: Any) -> Any:
    """store(array, offset, vector) writes it from array.flat[offset] on."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, array, *values[:2]), align=1)

    if array.layout != "C":
        return None
    return types.void(array, types.intp, _Vector(array.dtype)), generate


def _broadcast(builder: Any, number: Any) -> Any:
    blank = ir.Constant(ir.VectorType(number.type, WIDTH), ir.Undefined)
    shuffle_mask = ir.Constant(ir.VectorType(ir.IntType(32), WIDTH), None)
    return builder.shuffle_vector(
        builder.insert_element(blank, number, ir.IntType(32)(0)), blank, shuffle_mask
    )


@intrinsic
def zeros(_: Any, like: Any) -> Any:
    """zeros(array) is a vector of zeros of the array's type."""

    def generate(context: Any, builder: Any, signature: Any, _: Any) -> Any:
        return ir.Constant(context.get_value_type(signature.return_type), None)

    return _Vector(like.dtype)(like), generate


def _define_operator(instruction: str, *operators: Any) -> None:
    """Give `vector op vector` and `vector op number` the meaning of an LLVM instruction."""

    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        is_number = not isinstance(right, _Vector)

        def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
            second = _broadcast(builder, values[1]) if is_number else values[1]
            return getattr(builder, instruction)(values[0], second, flags=["contract"])

        return left(left, left.dtype if is_number else left), generate

    def implement(left: Any, right: Any) -> Any:
        def call(left: Any, right: Any) -> Any:
            return apply(left, right)

        return call if isinstance(left, _Vector) else None

    for python_operator in operators:
        overload(python_operator, jit_options={"forceinline": True})(implement)


_define_operator("fadd", operator.add, operator.iadd)
_define_operator("fsub", operator.sub, operator.isub)
_define_operator("fmul", operator.mul, operator.imul)
