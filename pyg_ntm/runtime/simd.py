"""Explicit vector arithmetic for the Numba kernels.

A kernel's inner loop runs over as few as 16 paths, too few for the compiler to vectorise well by
itself. These intrinsics hold 16 paths in one LLVM vector, which LLVM maps to whatever vector units
the processor has. Three shapes occur:

- *lanes*: one value for each of `LANES` paths;
- a *pack*: one weight for each channel of a unit;
- a *tile*: lanes for each channel, as a tuple.

Nothing here checks bounds: the callers check shapes first.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import binding, ir
from numba import extending, types
from numba.core.cgutils import get_or_insert_function
from numba.extending import models, overload, register_model

# Numba supplies an intrinsic's first argument itself, which type checkers cannot follow.
intrinsic: Callable[[Any], Callable[..., Any]] = extending.intrinsic

LANES = 16
DOUBLES = 8 if binding.get_host_cpu_features().get("avx512f") else 4  # in one register
_FAST = ("contract", "nsz")


class Vector(types.Type):
    def __init__(self, size: int, dtype: Any = types.float32) -> None:
        self.size, self.dtype = size, dtype
        self.llvm = ir.VectorType(ir.DoubleType() if dtype.bitwidth == 64 else ir.FloatType(), size)
        super().__init__(name=f"{dtype}x{size}")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, vector.llvm)


_LANES = Vector(LANES)


def _pick(builder: Any, first: Any, indices: Any, second: Any = None) -> Any:
    indices = list(indices)
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(indices)), indices)
    return builder.shuffle_vector(first, first if second is None else second, mask)


def _repeat(builder: Any, pack: Any, channel: int) -> Any:
    return _pick(builder, pack, [channel] * LANES)


def _zeros(size: int) -> ir.Constant:
    return ir.Constant(Vector(size).llvm, [0.0] * size)


def _pointer(context: Any, builder: Any, kind: Any, array: Any, offset: Any, size: int) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [offset]), Vector(size, kind.dtype).llvm.as_pointer())


def _loader(array: Any, size: int, dtype: Any, *others: Any) -> Any:
    result = Vector(size, dtype)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value = builder.load(_pointer(context, builder, array, args[0], args[1], size), align=4)
        return value if dtype == array.dtype else builder.fpext(value, result.llvm)

    return result(array, types.int64, *others), emit


@intrinsic
def load(_: Any, array: Any, offset: Any) -> Any:
    """The lanes that start at `offset`."""
    return _loader(array, LANES, array.dtype)


@intrinsic
def load_doubles(_: Any, array: Any, offset: Any) -> Any:
    """One register's worth of lanes, in float64."""
    return _loader(array, DOUBLES, types.float64)


@intrinsic
def load_pack(_: Any, array: Any, offset: Any, channels: Any) -> Any:
    """The pack that starts at `offset`. `channels` is a tuple, as its length is a constant."""
    return _loader(array, len(channels), array.dtype, channels)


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


@intrinsic
def zeros_like(_: Any, vector: Any) -> Any:
    return vector(vector), lambda *args: ir.Constant(vector.llvm, [0.0] * vector.size)


def _binary(operation: Callable[..., Any]) -> Callable[..., Any]:
    """An intrinsic of a vector and a vector or a number, from `operation(builder, left, right)`."""

    def apply(_: Any, left: Any, right: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            other = args[1]
            if not isinstance(right, Vector):
                single = builder.insert_element(args[0], other, ir.IntType(32)(0))
                other = _pick(builder, single, [0] * left.size)
            return operation(builder, args[0], other)

        return left(left, right if isinstance(right, Vector) else left.dtype), emit

    return intrinsic(apply)


def _define(symbol: Callable[..., Any], instruction: str) -> None:
    apply = _binary(lambda builder, *sides: getattr(builder, instruction)(*sides, flags=_FAST))

    @overload(symbol, strict=False)
    def _(left: Any, right: Any) -> Any:
        return (lambda left, right: apply(left, right)) if isinstance(left, Vector) else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")

# A NaN on the left stays one.
at_most = _binary(lambda b, x, limit: b.select(b.fcmp_ordered(">", x, limit), limit, x))
at_least = _binary(lambda b, x, limit: b.select(b.fcmp_ordered("<", x, limit), limit, x))
equal = _binary(lambda b, x, y: b.uitofp(b.fcmp_ordered("==", x, y), x.type))  # as 1 or 0


@intrinsic
def total(_: Any, vector: Any) -> Any:
    """The sum over lanes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        (value,), half = args, vector.size
        while half := half // 2:
            value = builder.fadd(*(_pick(builder, value, range(k, k + half)) for k in (0, half)))
        return builder.extract_element(value, ir.IntType(32)(0))

    return vector.dtype(vector), emit


class _Functions:
    """Emits elementary functions of a vector. The system's own take one number at a time."""

    def __init__(self, builder: Any, vector: Vector) -> None:
        self.builder, self.vector, self.bits = builder, vector, vector.dtype.bitwidth

    def number(self, value: float) -> ir.Constant:
        return ir.Constant(self.vector.llvm, [value] * self.vector.size)

    def call(self, name: str, x: Any) -> Any:
        name = f"llvm.{name}.v{self.vector.size}f{self.bits}"
        kind = ir.FunctionType(x.type, [x.type])
        return self.builder.call(get_or_insert_function(self.builder.module, kind, name), [x])

    def split(self, x: Any, unit: float) -> tuple[Any, Any]:
        """The whole number nearest to `x / unit`, and what remains."""
        x = self.builder.fmul(x, self.number(1 / unit))
        whole = self.call("rint", x)
        return whole, self.builder.fsub(x, whole)

    def series(self, x: Any, term: Callable[[int], float], largest: float) -> Any:
        """The sum of `term(k) x^k`, as far as terms show in this precision for `x` so large."""
        rounding = 2.0 ** (-52 if self.bits == 64 else -23)
        count = next(k for k in range(99) if abs(term(k)) * largest**k < rounding)
        value = self.number(term(count - 1))
        for k in reversed(range(count - 1)):
            product = self.builder.fmul(value, x, flags=_FAST)
            value = self.builder.fadd(product, self.number(term(k)), flags=_FAST)
        return value


@intrinsic
def rsqrt(_: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        f = _Functions(builder, vector)
        return builder.fdiv(f.number(1.0), f.call("sqrt", args[0]))

    return vector(vector), emit


@intrinsic
def exp(_: Any, vector: Any) -> Any:
    """Of numbers between -80 and 80."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        f = _Functions(builder, vector)
        whole, rest = f.split(args[0], math.log(2))
        # Adding this leaves the biased exponent in the lowest bits, from where it is shifted up.
        digits, bias = (52, 1023) if f.bits == 64 else (23, 127)
        integers = ir.VectorType(ir.IntType(f.bits), vector.size)
        bits = builder.bitcast(builder.fadd(whole, f.number(2.0**digits + bias)), integers)
        power = builder.shl(bits, ir.Constant(integers, [digits] * vector.size))
        fraction = f.series(rest, lambda k: math.log(2) ** k / math.factorial(k), 0.5)
        return builder.fmul(fraction, builder.bitcast(power, vector.llvm))

    return vector(vector), emit


@intrinsic
def half_angle(_: Any, vector: Any) -> Any:
    """The cosine and the sine of half of an angle, up to a common sign."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        f = _Functions(builder, vector)
        turns = f.split(args[0], 2 * math.pi)[1]
        square = builder.fmul(turns, turns)

        def term(k: int) -> float:
            return (-1) ** (k // 2) * math.pi**k / math.factorial(k)

        cosine = f.series(square, lambda k: term(2 * k), 0.25)
        sine = builder.fmul(turns, f.series(square, lambda k: term(2 * k + 1), 0.25))
        return context.make_tuple(builder, signature.return_type, [cosine, sine])

    return types.UniTuple(vector, 2)(vector), emit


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
            return ir.Constant(_LANES.llvm, [1.0] * LANES)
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
