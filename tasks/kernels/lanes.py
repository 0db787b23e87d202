"""Four numbers at a time, for use inside kernels.

`load(a, i, j)` is a[i, j : j + 4], and `same(x)` is x four times. Such lanes take +, -, * and /.
Loops written in them run at the processor's full width however short they are, and compile in a
fraction of the time that LLVM takes to vectorise a loop by itself. Lanes are in double precision;
`load` and `store` convert for a matrix in single.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 4
EXP_ROWS = 8


def padded(size: int) -> int:
    """The size, rounded up to whole lanes."""
    return -(-size // LANES) * LANES


def with_padding(matrix: np.ndarray) -> np.ndarray:
    """A copy with columns of zeros up to whole lanes."""
    out = np.zeros((len(matrix), padded(matrix.shape[1])))
    out[:, : matrix.shape[1]] = matrix
    return out


def room(rows: int, columns: int, make: Callable[[int], np.ndarray] = np.zeros) -> np.ndarray:
    """A matrix for kernels to work in. No lanes of it straddle two lines of the cache."""
    flat = make(rows * columns + LANES)
    return flat[-flat.ctypes.data // 8 % LANES :][: rows * columns].reshape(rows, columns)


class _Lanes(types.Type):
    pass


_LANES = _Lanes("lanes")
_FLOATS, _INTEGERS = (ir.VectorType(kind, LANES) for kind in (ir.DoubleType(), ir.IntType(64)))


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _FLOATS)


def _define(operation: Callable[..., Any], instruction: str) -> None:
    def typer(left: Any, right: Any) -> Any:
        return _LANES if left == right == _LANES else None

    def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return getattr(builder, instruction)(*values)

    type_callable(operation)(lambda _context: typer)
    lower_builtin(operation, _Lanes, _Lanes)(generate)


_define(operator.add, "fadd")
_define(operator.iadd, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")


def element_address(context: Any, builder: Any, kind: Any, place: Any, count: int) -> Any:
    """Of matrix[i, j : j + count], for the `place` (matrix, i, j). NUMBA_BOUNDSCHECK checks it."""
    matrix, i, j = place
    array = context.make_array(kind)(context, builder, matrix)
    if context.enable_boundscheck:
        rows, columns = cgutils.unpack_tuple(builder, array.shape)
        for index, size in ((i, rows), (j, columns), (builder.add(j, j.type(count - 1)), columns)):
            cgutils.do_boundscheck(context, builder, index, size)
    return cgutils.get_item_pointer(context, builder, kind, array, [i, j])


def _lanes_at(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    address = element_address(context, builder, signature.args[0], values[:3], LANES)
    kind = ir.VectorType(context.get_data_type(signature.args[0].dtype), LANES)
    return builder.bitcast(address, kind.as_pointer())


def _repeated(builder: Any, value: Any) -> Any:
    first = builder.insert_element(_FLOATS(ir.Undefined), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))


@intrinsic
def load(_typing: Any, matrix: Any, _i: Any, _j: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes = builder.load(_lanes_at(context, builder, signature, values), align=4)
        return builder.fpext(lanes, _FLOATS) if matrix.dtype == types.float32 else lanes

    return _LANES(matrix, types.intp, types.intp), generate


@intrinsic
def store(_typing: Any, matrix: Any, _i: Any, _j: Any, _lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _lanes_at(context, builder, signature, values)
        is_single = matrix.dtype == types.float32
        lanes = builder.fptrunc(values[3], address.type.pointee) if is_single else values[3]
        builder.store(lanes, address, align=4)

    return types.void(matrix, types.intp, types.intp, _LANES), generate


@intrinsic
def add_to(_typing: Any, matrix: Any, _i: Any, _j: Any, _lanes: Any) -> Any:
    """matrix[i, j : j + 4] += lanes."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _lanes_at(context, builder, signature, values)
        builder.store(builder.fadd(builder.load(address, align=8), values[3]), address, align=8)

    return types.void(matrix, types.intp, types.intp, _LANES), generate


@intrinsic
def same(_typing: Any, _value: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return _repeated(builder, values[0])

    return _LANES(types.float64), generate


@intrinsic
def same_as(_typing: Any, matrix: Any, _i: Any, _j: Any) -> Any:
    """same(matrix[i, j]), without the test for a negative index."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _repeated(
            builder, builder.load(element_address(context, builder, matrix, values, 1))
        )

    return _LANES(matrix, types.intp, types.intp), generate


@intrinsic
def row_address(_typing: Any, matrix: Any, _i: Any) -> Any:
    """Where row i lies in memory, or would lie if the matrix went on. For `fetch_soon`."""

    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        array, i = context.make_array(matrix)(context, builder, values[0]), values[1]
        stride = builder.extract_value(array.strides, 0)
        return builder.add(builder.ptrtoint(array.data, i.type), builder.mul(i, stride))

    return types.intp(matrix, types.intp), generate


@intrinsic
def fetch_soon(_typing: Any, _address: Any) -> Any:
    """Asks the processor to bring this address into its cache. Any address is harmless."""

    def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        number, pointer = ir.IntType(32), builder.inttoptr(values[0], cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [pointer.type, number, number, number])
        prefetch = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        for_reading, second_level, of_data = number(0), number(2), number(1)
        builder.call(prefetch, [pointer, for_reading, second_level, of_data])

    return types.void(types.intp), generate


def _larger(builder: Any, left: Any, right: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", left, right), left, right)


def _each(builder: Any, lanes: Any) -> list[Any]:
    return [builder.extract_element(lanes, ir.IntType(32)(lane)) for lane in range(LANES)]


@intrinsic
def larger(_typing: Any, _left: Any, _right: Any) -> Any:
    """Lane by lane. If either is NaN, it is the right one."""

    def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return _larger(builder, *values)

    return _LANES(_LANES, _LANES), generate


@intrinsic
def lane_sum(_typing: Any, _lanes: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        a, b, c, d = _each(builder, values[0])
        return builder.fadd(builder.fadd(a, c), builder.fadd(b, d))

    return types.float64(_LANES), generate


@intrinsic
def lane_max(_typing: Any, _lanes: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        a, b, c, d = _each(builder, values[0])
        return _larger(builder, _larger(builder, a, c), _larger(builder, b, d))

    return types.float64(_LANES), generate


@intrinsic
def as_written(_typing: Any) -> Any:
    """Begins a kernel. It keeps LLVM from unrolling its loops and from copying it into callers,
    which would take long to compile and leave the hot loops short of registers."""

    def generate(_context: Any, builder: Any, _signature: Any, _values: Any) -> Any:
        builder.function.attributes.add("optsize")
        builder.function.attributes.add("noinline")

    return types.void(), generate


_LN2_HIGH = 0.693145751953125  # Has few bits, so its multiples are exact.
_LN2_LOW = 1.4286068203094172321e-6
_ROUNDER = 1.5 * 2.0**52 + 1023  # Adding it to k leaves the exponent of 2**k in the low bits.
_LOWEST_EXPONENT = -700.0
_SERIES_DEGREE = 11


def _series() -> np.ndarray:
    """exp on [-log(2) / 2, log(2) / 2]: Taylor's series, cut short in Chebyshev's polynomials."""
    taylor = np.polynomial.Polynomial([1 / math.factorial(power) for power in range(16)])
    chebyshev = taylor.convert(kind=np.polynomial.Chebyshev, domain=[-0.35, 0.35])
    dropped = chebyshev - chebyshev.cutdeg(_SERIES_DEGREE)
    return (taylor - dropped.convert(kind=np.polynomial.Polynomial)).coef[: _SERIES_DEGREE + 1]


def _exp(builder: Any, arguments: list[Any]) -> list[Any]:
    """2**k times a series in x - k log 2. Each step is taken for all the arguments in turn, so
    that the processor need not wait for the step before."""
    # Read from a table, a constant is one operand. LLVM would rebuild its own on each use.
    numbers = [1 / math.log(2), _ROUNDER, -_LN2_HIGH, -_LN2_LOW, _LOWEST_EXPONENT, *_series()]
    name, kind = "tvcox.exp", ir.ArrayType(_FLOATS, len(numbers))
    if (table := builder.module.globals.get(name)) is None:
        table = ir.GlobalVariable(builder.module, kind, name)
        table.linkage = "linkonce"
        table.initializer = kind([_FLOATS([float(number)] * LANES) for number in numbers])
    log2_e, rounder, high, low, lowest, *coefficients = (
        builder.load(cgutils.gep(builder, table, 0, at)) for at in range(len(numbers))
    )

    def times_plus(a: Any, b: Any, c: Any) -> Any:
        return builder.fadd(builder.fmul(a, b), c)

    rounded = [times_plus(x, log2_e, rounder) for x in arguments]
    whole = [builder.fsub(value, rounder) for value in rounded]
    rests = [times_plus(k, high, x) for k, x in zip(whole, arguments, strict=True)]
    rests = [times_plus(k, low, x) for k, x in zip(whole, rests, strict=True)]
    scales = []
    for x, value in zip(arguments, rounded, strict=True):
        bits = builder.shl(builder.bitcast(value, _INTEGERS), _INTEGERS([52] * LANES))
        in_range = builder.fcmp_ordered(">", x, lowest)
        scales.append(builder.select(in_range, builder.bitcast(bits, _FLOATS), _FLOATS(None)))
    sums = [coefficients[-1]] * len(arguments)
    for coefficient in coefficients[-2::-1]:
        sums = [times_plus(s, rest, coefficient) for s, rest in zip(sums, rests, strict=True)]
    return [builder.fmul(s, scale) for s, scale in zip(sums, scales, strict=True)]


@intrinsic
def exponentiate(_typing: Any, matrix: Any, _i: Any, _j: Any, _shift: Any) -> Any:
    """matrix[i : i + EXP_ROWS, j : j + 4] <- exp(itself - shift).

    That is to 1e-15 below 700, and 0 below -700.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        array, i, j, shift = values
        rows = (builder.add(i, i.type(step)) for step in range(EXP_ROWS))
        addresses = [_lanes_at(context, builder, signature, (array, row, j)) for row in rows]
        floor = _FLOATS([2 * _LOWEST_EXPONENT] * LANES)  # Keeps the series finite.
        arguments = [builder.fsub(builder.load(address, align=8), shift) for address in addresses]
        results = _exp(builder, [_larger(builder, x, floor) for x in arguments])
        for address, result in zip(addresses, results, strict=True):
            builder.store(result, address, align=8)

    return types.void(matrix, types.intp, types.intp, _LANES), generate
