"""Explicit vector instructions for numba, which does not keep accumulators in registers by itself.

A *vector* is eight doubles, and a *tile* is eight vectors: the rows of an 8 x 8 matrix. LLVM maps a
vector to one AVX-512 register, or splits it on other CPUs. Arrays must be C-contiguous, and are
addressed by flat index. float32 arrays are widened on load and rounded on store.
"""

from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, models, register_model

AHEAD = 32  # how many tiles ahead of its place in a stream a kernel should prefetch

_LANES = range(8)
_VECTOR = ir.VectorType(ir.DoubleType(), 8)
_TILE = ir.ArrayType(_VECTOR, 8)
_INT32, _INT64 = ir.IntType(32), ir.IntType(64)


class _Registers(types.Type):
    def __init__(self, name: str) -> None:
        super().__init__(name)


@register_model(_Registers)
class _RegistersModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Registers) -> None:
        super().__init__(manager, kind, _TILE if kind.name == "tile" else _VECTOR)


vector, tile, index, real = _Registers("vector"), _Registers("tile"), types.intp, types.float64
array = None  # in a signature: whatever array is passed


def _instruction(result: Any, *parameters: Any) -> Callable[[Callable[..., Any]], Any]:
    """Turn ``emit(builder, *values)`` into a numba intrinsic. An array arrives as its data pointer."""

    def decorate(emit: Callable[..., Any]) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            operands = [
                context.make_array(kind)(context, builder, value).data if wanted is array else value
                for wanted, kind, value in zip(parameters, signature.args, values, strict=True)
            ]
            emitted = emit(builder, *operands)
            return context.get_dummy_value() if result is types.none else emitted

        def typer(*given: Any) -> Any:
            pairs = list(zip(parameters, given, strict=True))
            if any(wanted is array and kind.layout != "C" for wanted, kind in pairs):
                return None
            return result(*(kind if wanted is array else wanted for wanted, kind in pairs)), generate

        # numba reads the number of arguments from the signature of the typing function.
        by_count = {
            0: lambda _: typer(),
            1: lambda _, a: typer(a),
            2: lambda _, a, b: typer(a, b),
            3: lambda _, a, b, c: typer(a, b, c),
            4: lambda _, a, b, c, d: typer(a, b, c, d),
            5: lambda _, a, b, c, d, e: typer(a, b, c, d, e),
            6: lambda _, a, b, c, d, e, f: typer(a, b, c, d, e, f),
        }
        return intrinsic(by_count[len(parameters)])

    return decorate


def _address(builder: Any, data: Any, at: Any, shift: int = 0) -> Any:
    return builder.gep(data, [builder.add(at, _INT64(shift))])


def _load(builder: Any, data: Any, at: Any, shift: int = 0) -> Any:
    stored = ir.VectorType(data.type.pointee, 8)
    value = builder.load(builder.bitcast(_address(builder, data, at, shift), stored.as_pointer()), align=4)
    return value if stored == _VECTOR else builder.fpext(value, _VECTOR)


def _store(builder: Any, data: Any, at: Any, value: Any, shift: int = 0) -> None:
    stored = ir.VectorType(data.type.pointee, 8)
    value = value if stored == _VECTOR else builder.fptrunc(value, stored)
    builder.store(value, builder.bitcast(_address(builder, data, at, shift), stored.as_pointer()), align=4)


def _shuffle(builder: Any, a: Any, b: Any, lanes: Sequence[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(_INT32, 8), list(lanes)))


def _splat(builder: Any, value: Any) -> Any:
    first = builder.insert_element(ir.Constant(_VECTOR, ir.Undefined), value, _INT32(0))
    return _shuffle(builder, first, first, [0] * 8)


def _call(builder: Any, name: str, *operands: Any) -> Any:
    signature = ir.FunctionType(_VECTOR, [_VECTOR] * len(operands))
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), operands)


def _fma(builder: Any, a: Any, b: Any, c: Any) -> Any:
    return _call(builder, "llvm.fmuladd.v8f64", a, b, c)


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _pair_sums(builder: Any, a: Any, b: Any) -> Any:
    return builder.fadd(_shuffle(builder, a, b, range(0, 16, 2)), _shuffle(builder, a, b, range(1, 16, 2)))


def _rows(builder: Any, matrix: Any) -> list[Any]:
    return [builder.extract_value(matrix, r) for r in _LANES]


def _stack(builder: Any, rows: Sequence[Any]) -> Any:
    return cgutils.pack_array(builder, rows, _VECTOR)


load = _instruction(vector, array, index)(_load)
store = _instruction(types.none, array, index, vector)(_store)
splat = _instruction(vector, real)(_splat)
fma = _instruction(vector, vector, vector, vector)(_fma)
pair_sums = _instruction(vector, vector, vector)(_pair_sums)  # a0 + a1, a2 + a3, ..., b6 + b7


@_instruction(vector, array, index)
def load_splat(builder: Any, data: Any, at: Any) -> Any:
    """One double from an array, in every lane."""
    return _splat(builder, builder.load(_address(builder, data, at)))


@_instruction(vector, vector, vector)
def add(builder: Any, a: Any, b: Any) -> Any:
    return builder.fadd(a, b)


@_instruction(vector, vector, vector)
def zip_low(builder: Any, a: Any, b: Any) -> Any:
    """a0, b0, ..., a3, b3."""
    return _shuffle(builder, a, b, [0, 8, 1, 9, 2, 10, 3, 11])


@_instruction(vector, vector, vector)
def zip_high(builder: Any, a: Any, b: Any) -> Any:
    """a4, b4, ..., a7, b7."""
    return _shuffle(builder, a, b, [4, 12, 5, 13, 6, 14, 7, 15])


@_instruction(tile)
def zero_tile(builder: Any) -> Any:
    return ir.Constant(_TILE, None)


@_instruction(tile, array, index)
def load_tile(builder: Any, data: Any, at: Any) -> Any:
    return _stack(builder, [_load(builder, data, at, 8 * r) for r in _LANES])


@_instruction(types.none, array, index, tile)
def store_tile(builder: Any, data: Any, at: Any, matrix: Any) -> None:
    for r, row in enumerate(_rows(builder, matrix)):
        _store(builder, data, at, row, 8 * r)


@_instruction(types.none, array, index, index, tile)
def store_rows(builder: Any, data: Any, at: Any, step: Any, matrix: Any) -> None:
    """Store the rows of a tile `step` apart."""
    for r, row in enumerate(_rows(builder, matrix)):
        _store(builder, data, builder.add(at, builder.mul(step, _INT64(r))), row)


@_instruction(tile, array, index, array, index, tile)
def spread_pairs(builder: Any, data: Any, at: Any, taps: Any, first: Any, matrix: Any) -> Any:
    """`matrix`, with ``taps[first + r]`` times vector k from `at` on added to row 2k + r."""
    pair = [_splat(builder, builder.load(_address(builder, taps, first, r))) for r in range(2)]
    rows = enumerate(_rows(builder, matrix))
    return _stack(builder, [_fma(builder, pair[r % 2], _load(builder, data, at, 8 * (r // 2)), row) for r, row in rows])


@_instruction(tile, tile, vector, tile)
def tile_fma(builder: Any, a: Any, factor: Any, b: Any) -> Any:
    """Each row of `a` times `factor`, lane by lane, plus `b`."""
    pairs = zip(_rows(builder, a), _rows(builder, b), strict=True)
    return _stack(builder, [_fma(builder, row, factor, addend) for row, addend in pairs])


@_instruction(vector, tile)
def row_sums(builder: Any, matrix: Any) -> Any:
    rows = _rows(builder, matrix)
    while len(rows) > 1:
        rows = [_pair_sums(builder, a, b) for a, b in zip(rows[::2], rows[1::2], strict=True)]
    return rows[0]


@_instruction(vector, array, index, tile)
def combine_rows(builder: Any, data: Any, at: Any, matrix: Any) -> Any:
    """``data[at:at + 8] @ matrix``."""
    sums = [ir.Constant(_VECTOR, [-0.0] * 8)] * 2
    for r, row in enumerate(_rows(builder, matrix)):
        weight = _splat(builder, builder.load(_address(builder, data, at, r)))
        sums[r % 2] = _fma(builder, weight, row, sums[r % 2])
    return builder.fadd(*sums)


def _product_on(rows: range, columns: range) -> Any:
    """``a @ b + c``, where ``a[r, k] = data[at + r * down + k * across]`` on some rows and columns, and else 0."""

    @_instruction(tile, array, index, index, index, tile, tile)
    def product(builder: Any, data: Any, at: Any, down: Any, across: Any, b: Any, c: Any) -> Any:
        sums, factors = _rows(builder, c), _rows(builder, b)
        for k in columns:
            column = builder.add(at, builder.mul(across, _INT64(k)))
            for r in rows:
                entry = builder.load(builder.gep(data, [builder.add(column, builder.mul(down, _INT64(r)))]))
                sums[r] = _fma(builder, _splat(builder, entry), factors[k], sums[r])
        return _stack(builder, sums)

    return product


tile_product = _product_on(_LANES, _LANES)
lower_corner_product = _product_on(range(4, 8), range(4))
upper_corner_product = _product_on(range(4), range(4, 8))


@_instruction(index, tile)
def tile_quarters(builder: Any, matrix: Any) -> Any:
    """Which columns of the top half are not zero, in bits 0 to 7, and of the bottom half, in bits 8 to 15."""
    bits = [builder.bitcast(row, ir.VectorType(_INT64, 8)) for row in _rows(builder, matrix)]
    halves = (builder.or_(builder.or_(a, b), builder.or_(c, d)) for a, b, c, d in (bits[:4], bits[4:]))
    top, bottom = (
        builder.zext(builder.bitcast(builder.icmp_unsigned("!=", half, half.type(None)), ir.IntType(8)), _INT64)
        for half in halves
    )
    return builder.or_(top, builder.shl(bottom, _INT64(8)))


@_instruction(real, tile)
def tile_peak(builder: Any, matrix: Any) -> Any:
    """The largest absolute value in a tile."""
    rows = [_call(builder, "llvm.fabs.v8f64", row) for row in _rows(builder, matrix)]
    while len(rows) > 1:
        rows = [_larger(builder, a, b) for a, b in zip(rows[::2], rows[1::2], strict=True)]
    peak = rows[0]
    for distance in (4, 2, 1):
        peak = _larger(builder, peak, _shuffle(builder, peak, peak, [k ^ distance for k in _LANES]))
    return builder.extract_element(peak, _INT32(0))


@_instruction(types.boolean, tile)
def tile_is_finite(builder: Any, matrix: Any) -> Any:
    total = zero = ir.Constant(_VECTOR, None)
    for row in _rows(builder, matrix):
        total = _fma(builder, row, zero, total)  # NaN from NaN or inf, and otherwise zero
    lanes = builder.bitcast(builder.fcmp_unordered("uno", total, total), ir.IntType(8))
    return builder.icmp_unsigned("==", lanes, lanes.type(0))


@_instruction(tile, tile)
def tile_rounded(builder: Any, matrix: Any) -> Any:
    """A tile rounded to float32 and widened again."""
    single = ir.VectorType(ir.FloatType(), 8)
    rows = _rows(builder, matrix)
    return _stack(builder, [builder.fpext(builder.fptrunc(row, single), _VECTOR) for row in rows])


@_instruction(tile, tile, tile, real)
def tile_cut(builder: Any, matrix: Any, partner: Any, least: Any) -> Any:
    """`matrix`, with zero wherever ``matrix**2 + partner**2 < least**2``."""
    bound, rows = _splat(builder, builder.fmul(least, least)), []
    for a, b in zip(_rows(builder, matrix), _rows(builder, partner), strict=True):
        small = builder.fcmp_ordered("<", builder.fadd(builder.fmul(a, a), builder.fmul(b, b)), bound)
        rows.append(builder.select(small, ir.Constant(_VECTOR, None), a))
    return _stack(builder, rows)


def _prefetch(builder: Any, data: Any, at: Any, shift: int = 0) -> None:
    address = builder.bitcast(_address(builder, data, at, shift), cgutils.voidptr_t)
    signature = ir.FunctionType(ir.VoidType(), [address.type, _INT32, _INT32, _INT32])
    function = cgutils.get_or_insert_function(builder.module, signature, "llvm.prefetch.p0")
    builder.call(function, [address, _INT32(0), _INT32(3), _INT32(1)])


prefetch = _instruction(types.none, array, index)(_prefetch)  # the index need not be valid


@_instruction(types.none, array, index)
def prefetch_tile(builder: Any, data: Any, at: Any) -> None:
    for shift in range(0, 64, 8 if data.type.pointee == ir.DoubleType() else 16):
        _prefetch(builder, data, at, shift)
