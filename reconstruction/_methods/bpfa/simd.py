"""The one loop that Numba cannot vectorise well by itself: a weighted sum of scattered rows."""

from typing import Any

from llvmlite import ir  # type: ignore[import-untyped]
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

LANES = 32  # LLVM splits this over the registers of any processor


@intrinsic  # type: ignore[untyped-decorator]
def add_rows(
    typing: Any,
    total: Any,
    table: Any,
    offsets: Any,
    weights: Any,
    count: Any,
    shift: Any,
    start: Any,
) -> Any:
    """For LANES columns from `shift`, add `count` weighted rows of `table` to `total`.

    Row n starts at element `start + offsets[n]` of `table`. All arrays are C-contiguous, and but
    for `offsets` (intp) they are float32. The sum stays in registers until the end.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        total, table, offsets, weights = (
            context.make_array(kind)(context, builder, value).data
            for kind, value in zip(signature.args[:4], arguments[:4], strict=True)
        )
        count, shift, start = arguments[4:]
        table = builder.gep(table, [start])
        vector, lane = ir.VectorType(ir.FloatType(), LANES), ir.IntType(32)

        def vector_at(data: Any, offset: Any) -> Any:
            return builder.bitcast(builder.gep(data, [offset]), vector.as_pointer())

        target = vector_at(total, shift)
        running = cgutils.alloca_once_value(builder, builder.load(target, align=4))
        with cgutils.for_range(builder, count) as loop:
            offset = builder.add(builder.load(builder.gep(offsets, [loop.index])), shift)
            weight = builder.load(builder.gep(weights, [loop.index]))
            first = builder.insert_element(vector(ir.Undefined), weight, lane(0))
            spread = builder.shuffle_vector(first, first, ir.VectorType(lane, LANES)([0] * LANES))
            row = builder.load(vector_at(table, offset), align=4)
            product = builder.fmul(spread, row, flags=["contract"])
            builder.store(builder.fadd(builder.load(running), product, flags=["contract"]), running)
        builder.store(builder.load(running), target, align=4)

    return types.void(total, table, offsets, weights, *[types.intp] * 3), generate
