"""Explicit vector arithmetic for the Numba kernels.

A kernel's inner loop runs over as few as 16 paths, too few for the compiler to vectorise well by
itself. These intrinsics hold 16 paths in one LLVM vector, which LLVM maps to whatever vector units
the processor has. Three shapes occur:

- *lanes*: one value for each of `LANES` paths;
- a *pack*: one weight for each channel of a unit;
- a *tile*: lanes for each channel, as a tuple.

Nothing here checks bounds: the callers check shapes first.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.extending import models, overload, register_model

# Numba supplies an intrinsic's first argument itself, which type checkers cannot follow.
intrinsic: Callable[[Any], Callable[..., Any]] = extending.intrinsic

LANES = 16
_FAST = ("contract", "nsz")


class Vector(types.Type):
    def __init__(self, size: int) -> None:
        self.size = size
        super().__init__(name=f"float32x{size}")


def _llvm(size: int) -> ir.VectorType:
    return ir.VectorType(ir.FloatType(), size)


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, _llvm(vector.size))


_LANES = Vector(LANES)


def _pick(builder: Any, first: Any, indices: Any, second: Any = None) -> Any:
    indices = list(indices)
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(indices)), indices)
    return builder.shuffle_vector(first, first if second is None else second, mask)


def _repeat(builder: Any, pack: Any, channel: int) -> Any:
    return _pick(builder, pack, [channel] * LANES)


def _zeros(size: int) -> ir.Constant:
    return ir.Constant(_llvm(size), [0.0] * size)


def _pointer(context: Any, builder: Any, kind: Any, array: Any, offset: Any, size: int) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [offset]), _llvm(size).as_pointer())


def _loader(array: Any, size: int) -> Callable[..., Any]:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_pointer(context, builder, array, args[0], args[1], size), align=4)

    return emit


@intrinsic
def load(_: Any, array: Any, offset: Any) -> Any:
    """The lanes that start at `offset`."""
    return _LANES(array, types.int64), _loader(array, LANES)


@intrinsic
def load_pack(_: Any, array: Any, offset: Any, channels: Any) -> Any:
    """The pack that starts at `offset`. `channels` is a tuple, as its length is a constant."""
    return Vector(len(channels))(array, types.int64, channels), _loader(array, len(channels))


@intrinsic
def store(_: Any, array: Any, offset: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(
            args[2], _pointer(context, builder, array, args[0], args[1], value.size), align=4
        )

    return types.void(array, types.int64, value), emit


@intrinsic
def accumulate(_: Any, array: Any, offset: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        pointer = _pointer(context, builder, array, args[0], args[1], value.size)
        total = builder.fadd(builder.load(pointer, align=4), args[2], flags=_FAST)
        builder.store(total, pointer, align=4)

    return types.void(array, types.int64, value), emit


@intrinsic
def zeros(_: Any) -> Any:
    return _LANES(), lambda *args: _zeros(LANES)


def _define(symbol: Callable[..., Any], instruction: str) -> None:
    """Define `vector <symbol> vector` and `vector <symbol> number`."""

    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            other = args[1]
            if not isinstance(right, Vector):
                single = builder.insert_element(_zeros(1), other, ir.IntType(32)(0))
                other = _pick(builder, single, [0] * left.size)
            return getattr(builder, instruction)(args[0], other, flags=_FAST)

        return left(left, right if isinstance(right, Vector) else types.float32), emit

    @overload(symbol, strict=False)
    def _(left: Any, right: Any) -> Any:
        return (lambda left, right: apply(left, right)) if isinstance(left, Vector) else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")


def _tile_of(size: int, inputs: tuple[Any, ...], channel: Callable[..., Any]) -> Any:
    """An intrinsic whose result is the tile of `channel(builder, index, *args)`."""
    tile = types.UniTuple(_LANES, size)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.make_tuple(builder, tile, [channel(builder, r, *args) for r in range(size)])

    return tile(*inputs), emit


@intrinsic
def spread(_: Any, pack: Any) -> Any:
    """The tile with `pack[r]` in every lane of channel r."""
    return _tile_of(pack.size, (pack,), lambda builder, r, value: _repeat(builder, value, r))


@intrinsic
def add_outer(_: Any, tile: Any, pack: Any, lanes: Any) -> Any:
    """`tile[r] + pack[r] * lanes` for each channel r."""

    def channel(builder: Any, r: int, tile: Any, pack: Any, lanes: Any) -> Any:
        product = builder.fmul(_repeat(builder, pack, r), lanes, flags=_FAST)
        return builder.fadd(builder.extract_value(tile, r), product, flags=_FAST)

    return _tile_of(pack.size, (tile, pack, lanes), channel)


def _where_positive(builder: Any, test: Any, value: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", test, _zeros(LANES)), value, _zeros(LANES))


@intrinsic
def rectify(_: Any, tile: Any) -> Any:
    """ReLU of each channel, but zero in channel 0, which is the linear one and has no gate."""

    def channel(builder: Any, r: int, tile: Any) -> Any:
        value = builder.extract_value(tile, r)
        return _where_positive(builder, value, value) if r else _zeros(LANES)

    return _tile_of(len(tile), (tile,), channel)


@intrinsic
def slopes(_: Any, tile: Any, gates: Any) -> Any:
    """The derivative of a unit by each channel: 1 for channel 0, else the gate where active."""

    def channel(builder: Any, r: int, tile: Any, gates: Any) -> Any:
        if r == 0:
            return ir.Constant(_llvm(LANES), [1.0] * LANES)
        return _where_positive(builder, builder.extract_value(tile, r), _repeat(builder, gates, r))

    return _tile_of(len(tile), (tile, gates), channel)


@intrinsic
def mix(_: Any, tile: Any, pack: Any) -> Any:
    """The sum over channels of `pack[r] * tile[r]`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        total = _zeros(LANES)
        for r in range(pack.size):
            weight = _repeat(builder, args[1], r)
            term = builder.fmul(builder.extract_value(args[0], r), weight, flags=_FAST)
            total = builder.fadd(total, term, flags=_FAST)
        return total

    return _LANES(tile, pack), emit


@intrinsic
def dots(_: Any, tile: Any, lanes: Any) -> Any:
    """The pack of sums over lanes of `tile[r] * lanes`."""

    def fold(builder: Any, value: Any, low: Any, high: Any) -> Any:
        return builder.fadd(_pick(builder, value, low), _pick(builder, value, high), flags=_FAST)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        parts = []
        for r in range(len(tile)):
            value = builder.fmul(builder.extract_value(args[0], r), args[1], flags=_FAST)
            value = fold(builder, value, range(8), range(8, 16))
            parts.append(fold(builder, value, range(4), range(4, 8)))
        # The last additions serve all channels at once.
        while len(parts) > 1:
            parts += [_zeros(parts[0].type.count)] * (len(parts) % 2)
            both = range(2 * parts[0].type.count)
            parts = [_pick(builder, a, both, b) for a, b in zip(parts[::2], parts[1::2])]  # noqa: B905
        value = parts[0]
        for size in (4 * len(tile), 2 * len(tile)):
            value = fold(builder, value, range(0, size, 2), range(1, size, 2))
        return value

    return Vector(len(tile))(tile, lanes), emit
