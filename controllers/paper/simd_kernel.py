"""SIMD kernels for the camera's network, which work on a vector of images, written in LLVM's vector instructions.

Numba cannot keep a block of sums in registers by itself, and a matrix library would first need every patch of an image
copied out. LLVM splits these vectors to suit any processor. The kernels use typed pointers, which llvmlite deprecates,
so callers must be ready for them not to compile.
"""

from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic

UNITS = 8
IMAGES = 32 if "+avx512f" in get_host_cpu_features().split(",") else 8
"""The block of sums: one vector of images for each unit, so that an input is loaded once for all the units.

It must fit in the processor's registers. The results do not depend on its size.
"""
BRIGHTNESS, CONTRAST = 100.0, 64.0
"""The network's input is a byte less the first, divided by the second."""

_FUSED = ("contract",)  # lets LLVM fuse a multiplication with an addition
_VECTOR = ir.VectorType(ir.FloatType(), IMAGES)
_WORDS = ir.VectorType(ir.IntType(32), IMAGES)


@intrinsic  # type: ignore[untyped-decorator]
def rectified_sums(_: Any, source: Any, runs: Any, weight: Any, bias: Any, target: Any, end: Any, count: Any) -> Any:
    """Set target[end:][:UNITS] to max(0, bias + the sum of weight[w:][:n].T @ source[s:][:n] over runs (s, w, n)).

    `source` and `target` are (any, IMAGES), `weight` is (any, UNITS) and `bias` (UNITS,), all contiguous float32.
    `runs` is (any, 3), contiguous int64. Only the first `count` images are sure to be computed. Nothing is checked.
    """
    return types.void(source, runs, weight, bias, target, end, count), _emit_sums


@intrinsic  # type: ignore[untyped-decorator]
def scaled_bytes(_: Any, words: Any, target: Any, end: Any) -> Any:
    """Set target[end:][:4] to the network's inputs for the four bytes of each word, the lowest byte first.

    `words` is (IMAGES,) uint32, and `target` (any, IMAGES) float32, both contiguous. Nothing is checked.
    """
    return types.void(words, target, end), _emit_bytes


def _emit_sums(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
    """Write the sums twice: for all the images, and for the first half, which is quicker where that is enough."""
    *operands, count = _unwrapped(context, builder, signature, arguments)
    with builder.if_else(builder.icmp_signed(">", count, count.type(IMAGES // 2))) as branches:
        for branch, lanes in zip(branches, (IMAGES, IMAGES // 2), strict=True):
            with branch:
                _emit_sums_of(builder, ir.VectorType(ir.FloatType(), lanes), operands)


def _emit_sums_of(builder: Any, vector: Any, operands: list[Any]) -> None:
    source, runs, weight, bias, target, end = operands

    def item(row: Any, column: int) -> Any:
        return builder.load(builder.gep(row, [end.type(column)]))

    def in_every_lane(value: Any) -> Any:
        first = builder.insert_element(vector(None), value, ir.IntType(32)(0))
        return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), vector.count)(None))

    sums = [cgutils.alloca_once_value(builder, in_every_lane(item(bias.data, unit))) for unit in range(UNITS)]
    with cgutils.for_range(builder, builder.extract_value(runs.shape, 0)) as run:
        first_input, first_weight, length = (item(_row(builder, runs, run.index, 3), column) for column in range(3))
        with cgutils.for_range(builder, length) as step:
            inputs = builder.load(_vector_at(builder, vector, source, builder.add(first_input, step.index)), align=4)
            weights = _row(builder, weight, builder.add(first_weight, step.index), UNITS)
            for unit, total in enumerate(sums):
                product = builder.fmul(inputs, in_every_lane(item(weights, unit)), flags=_FUSED)
                builder.store(builder.fadd(builder.load(total), product, flags=_FUSED), total)
    for unit, total in enumerate(sums):
        result = builder.load(total)
        is_negative = builder.fcmp_ordered("<", result, vector(None))
        output = _vector_at(builder, vector, target, builder.add(end, end.type(unit)))
        builder.store(builder.select(is_negative, vector(None), result), output, align=4)


def _emit_bytes(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
    words, target, end = _unwrapped(context, builder, signature, arguments)
    packed = builder.load(builder.bitcast(words.data, _WORDS.as_pointer()), align=4)
    for place in range(4):
        byte = builder.and_(builder.lshr(packed, _WORDS([8 * place] * IMAGES)), _WORDS([255] * IMAGES))
        centred = builder.fsub(builder.sitofp(byte, _VECTOR), _VECTOR([BRIGHTNESS] * IMAGES))
        output = _vector_at(builder, _VECTOR, target, builder.add(end, end.type(place)))
        builder.store(builder.fdiv(centred, _VECTOR([CONTRAST] * IMAGES)), output, align=4)


def _unwrapped(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    """Return a kernel's arguments, with each array as a structure that has its `data` and `shape`."""
    return [
        context.make_array(kind)(context, builder, value) if isinstance(kind, types.Array) else value
        for kind, value in zip(signature.args, arguments, strict=True)
    ]


def _row(builder: Any, array: Any, row: Any, width: int) -> Any:
    return builder.gep(array.data, [builder.mul(row, row.type(width))])


def _vector_at(builder: Any, vector: Any, array: Any, row: Any) -> Any:
    return builder.bitcast(_row(builder, array, row, IMAGES), vector.as_pointer())
