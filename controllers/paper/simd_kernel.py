"""A SIMD kernel for the camera's network: 16 ReLU units on 6 images at once, written in LLVM's vector instructions.

Numba cannot keep a block of sums in registers by itself, and a matrix library would first need every patch of an image
copied out. LLVM splits these vectors to suit any processor. The kernel uses typed pointers, which llvmlite deprecates,
so callers must be ready for it not to compile.
"""

from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

UNITS = 16
IMAGES = 6
"""The block of sums: one vector of units for each of these images, so that a weight is loaded once for them all.

With more images, it would not fit in AVX2's sixteen registers.
"""

_FUSED = ("contract",)  # lets LLVM fuse a multiplication with an addition


@intrinsic  # type: ignore[untyped-decorator]
def rectified_sums(_: Any, source: Any, start: Any, offsets: Any, weight: Any, bias: Any, target: Any, end: Any) -> Any:
    """For each image i: target[i, end:][:UNITS] = max(0, bias + source[i, start + offsets] @ weight).

    `source` and `target` are (IMAGES, any), `weight` is (len(offsets), UNITS) and `bias` (UNITS,), all contiguous
    float32. Nothing is checked.
    """
    return types.void(source, start, offsets, weight, bias, target, end), _emit


def _emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
    """Write the kernel's LLVM instructions."""
    vector = ir.VectorType(ir.FloatType(), UNITS)
    source, start, offsets, weight, bias, target, end = (
        context.make_array(kind)(context, builder, value) if isinstance(kind, types.Array) else value
        for kind, value in zip(signature.args, arguments, strict=True)
    )

    def rows(array: Any, column: Any) -> list[Any]:
        width = builder.extract_value(array.shape, 1)
        places = (builder.add(builder.mul(width, width.type(image)), column) for image in range(IMAGES))
        return [builder.gep(array.data, [place]) for place in places]

    def vector_at(pointer: Any) -> Any:
        return builder.bitcast(pointer, vector.as_pointer())

    def in_every_lane(value: Any) -> Any:
        first = builder.insert_element(vector(None), value, ir.IntType(32)(0))
        return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), UNITS)(None))

    inputs = rows(source, start)
    biases = builder.load(vector_at(bias.data), align=4)
    sums = [cgutils.alloca_once_value(builder, biases) for _ in range(IMAGES)]
    with cgutils.for_range(builder, offsets.nitems) as loop:
        offset = builder.load(builder.gep(offsets.data, [loop.index]))
        weights = builder.load(builder.gep(vector_at(weight.data), [loop.index]), align=4)
        for row, total in zip(inputs, sums, strict=True):
            value = in_every_lane(builder.load(builder.gep(row, [offset])))
            product = builder.fmul(value, weights, flags=_FUSED)
            builder.store(builder.fadd(builder.load(total), product, flags=_FUSED), total)
    for row, total in zip(rows(target, end), sums, strict=True):
        result = builder.load(total)
        is_negative = builder.fcmp_ordered("<", result, vector(None))
        builder.store(builder.select(is_negative, vector(None), result), vector_at(row), align=4)
