"""Numbers that hold one value for each of `WIDTH` worlds, for use inside compiled kernels.

Arithmetic on them is written as on scalars, mixes with scalars, and compiles to the processor's own
vector instructions. Numba's vectoriser gives up on sparse, branching loops like the power flow's.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin, models, register_model

WIDTH = 8

Lanes: TypeAlias = Any
"""A real or complex number, or a truth value, for each lane."""
Rows: TypeAlias = Any
"""Memory that holds complex lanes: `rows[i]` reads and writes them."""

_Parts: TypeAlias = tuple[Any, Any]  # the real and imaginary vectors; the second is None in a real number

_INT, _WORD = ir.IntType(32), ir.IntType(64)
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_PAIR = ir.LiteralStructType([_VECTOR, _VECTOR])
_ZERO = _VECTOR([0.0] * WIDTH)


class _Type(types.Type):  # type: ignore[misc]
    """Numba's type for the values of this module."""


_REAL, _COMPLEX, _MASK, _ROWS = (_Type(f"{name}{WIDTH}") for name in ("Real", "Complex", "Mask", "Rows"))
_LAYOUTS = {
    _REAL: _VECTOR,
    _COMPLEX: _PAIR,
    _MASK: ir.VectorType(ir.IntType(1), WIDTH),
    _ROWS: _PAIR.as_pointer(),
}
register_model(_Type)(lambda manager, kind: models.PrimitiveModel(manager, kind, _LAYOUTS[kind]))


def _unpack(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    """Numbers become their parts, integers an index, and arrays the address of their data."""
    if isinstance(kind, types.Integer):
        return context.cast(builder, value, kind, types.int64)
    if isinstance(kind, types.Array):
        return builder.ptrtoint(context.make_array(kind)(context, builder, value).data, _WORD)
    if kind in (_MASK, _ROWS):
        return value
    is_complex = kind in (_COMPLEX, types.complex128)
    parts = cgutils.unpack_tuple(builder, value, 2) if is_complex else [value]
    if not isinstance(kind, _Type):
        firsts = [builder.insert_element(_ZERO, part, _INT(0)) for part in parts]
        parts = [builder.shuffle_vector(first, first, ir.VectorType(_INT, WIDTH)(None)) for first in firsts]
    return parts[0], parts[1] if is_complex else None


def _define(result: Any, emit: Callable[..., Any], python_operator: Any = None) -> Callable[..., Any]:
    """Teach kernels a function or operator. A `result` of None is complex if an argument is, else real."""

    def function(*_: Any) -> Any:
        raise TypeError("Lanes exist only inside compiled kernels.")

    class Typing(AbstractTemplate):  # type: ignore[misc]
        key = python_operator or function

        def generic(self, kinds: tuple[Any, ...], _: Any) -> Any:
            if python_operator and not any(isinstance(kind, _Type) for kind in kinds):
                return None
            widest = _COMPLEX if {_COMPLEX, types.complex128} & set(kinds) else _REAL
            return (widest if result is None else result)(*map(types.unliteral, kinds))

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        value = emit(
            builder, *(_unpack(context, builder, *p) for p in zip(signature.args, values, strict=True))
        )
        if isinstance(value, tuple):
            return value[0] if value[1] is None else cgutils.make_anonymous_struct(builder, value)
        return context.get_dummy_value() if result == types.void else value

    infer_global(Typing.key, types.Function(Typing))
    rest = [types.Any] * (emit.__code__.co_argcount - 2)
    lower_builtin(python_operator or function, _Type if python_operator else types.Any, *rest)(generate)
    if python_operator and len(rest) == 1:
        lower_builtin(python_operator, types.Number, _Type)(generate)
    return function


def _call(builder: Any, name: str, *vectors: Any) -> Any:
    kind = ir.FunctionType(_VECTOR, [_VECTOR] * len(vectors))
    return builder.call(
        cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f64"), vectors
    )


def _by_part(operation: Callable[[Any, Any], Any], a: _Parts, b: _Parts) -> _Parts:
    imaginary = None if a[1] is None and b[1] is None else operation(a[1] or _ZERO, b[1] or _ZERO)
    return operation(a[0], b[0]), imaginary


def _add_product(builder: Any, total: _Parts, a: _Parts, b: _Parts) -> _Parts:
    sums = list(total)
    for i, j in ((0, 0), (0, 1), (1, 0), (1, 1)):
        if a[i] is not None and b[j] is not None:
            left, so_far = builder.fneg(a[i]) if i and j else a[i], sums[i ^ j]
            sums[i ^ j] = (
                _call(builder, "fmuladd", left, b[j], so_far) if so_far else builder.fmul(left, b[j])
            )
    return sums[0], sums[1]


def _abs_squared(builder: Any, a: _Parts) -> _Parts:
    return _call(builder, "fmuladd", a[0], a[0], builder.fmul(a[1], a[1])), None


def _divide(builder: Any, a: _Parts, b: _Parts) -> _Parts:
    if b[1] is not None:
        a, b = _add_product(builder, (None, None), a, (b[0], builder.fneg(b[1]))), _abs_squared(builder, b)
    return builder.fdiv(a[0], b[0]), a[1] and builder.fdiv(a[1], b[0])


def _rows(builder: Any, address: Any, first: Any) -> Any:
    aligned = builder.and_(builder.add(address, _WORD(8 * WIDTH - 1)), _WORD(-8 * WIDTH))
    return builder.gep(builder.inttoptr(aligned, _LAYOUTS[_ROWS]), [first])


def _load(builder: Any, rows: Any, row: Any) -> _Parts:
    real, imaginary = (builder.load(builder.gep(rows, [row, _INT(part)])) for part in (0, 1))
    return real, imaginary


def _store(builder: Any, rows: Any, row: Any, value: _Parts) -> None:
    for part in (0, 1):
        builder.store(value[part] or _ZERO, builder.gep(rows, [row, _INT(part)]))


def _cell(builder: Any, rows: Any, row: Any, part: int, lane: Any) -> Any:
    first = builder.bitcast(builder.gep(rows, [row, _INT(part)]), _VECTOR.element.as_pointer())
    return builder.gep(first, [lane])


def _get_lane(builder: Any, rows: Any, row: Any, lane: Any) -> Any:
    parts = [builder.load(_cell(builder, rows, row, part, lane)) for part in (0, 1)]
    return cgutils.make_anonymous_struct(builder, parts)


def _set_lane(builder: Any, rows: Any, row: Any, lane: Any, value: _Parts) -> None:
    for part in (0, 1):
        scalar = builder.extract_element(value[part] or _ZERO, _INT(0))
        builder.store(scalar, _cell(builder, rows, row, part, lane))


def _bits(builder: Any, mask: Any) -> Any:
    return builder.zext(builder.bitcast(mask, ir.IntType(WIDTH)), _WORD)


_define(None, lambda to, a, b: _by_part(to.fadd, a, b), operator.add)
_define(None, lambda to, a, b: _by_part(to.fsub, a, b), operator.sub)
_define(None, lambda to, a, b: _add_product(to, (None, None), a, b), operator.mul)
_define(None, _divide, operator.truediv)
_define(_MASK, lambda to, a, b: to.fcmp_ordered("<=", a[0], b[0]), operator.le)
_define(_MASK, lambda to, a, b: to.fcmp_ordered(">", a[0], b[0]), operator.gt)
_define(_MASK, lambda to, a, b: to.and_(a, b), operator.and_)
_define(_MASK, lambda to, a, b: to.or_(a, b), operator.or_)
_define(_MASK, lambda to, a: to.not_(a), operator.invert)
_define(_COMPLEX, _load, operator.getitem)
_define(types.void, _store, operator.setitem)

spread = _define(None, lambda to, a: a)
"""`spread(x)`: a scalar in every lane."""
real = _define(_REAL, lambda to, a: a[0])
"""`real(z)`: the real part."""
sqrt = _define(_REAL, lambda to, a: _call(to, "sqrt", a[0]))
"""`sqrt(x)` of real lanes."""
exp = _define(_REAL, lambda to, a: _call(to, "exp", a[0]))
"""`exp(x)` of real lanes. It is computed lane by lane, so it is slow."""
abs_squared = _define(_REAL, _abs_squared)
"""`abs_squared(z)` of complex lanes."""
add_product = _define(None, _add_product)
"""`add_product(total, a, b)` is `total + a * b` in fused operations."""
where = _define(None, lambda to, mask, a, b: _by_part(lambda x, y: to.select(mask, x, y), a, b))
"""`where(mask, a, b)`, as in NumPy."""
bits = _define(types.int64, _bits)
"""`bits(mask)`: an integer with one bit for each lane."""
rows = _define(_ROWS, _rows)
"""`rows(memory, first)`: a float array's rows of lanes, from row `first`. Alignment can take up one row."""
get_lane = _define(types.complex128, _get_lane)
"""`get_lane(rows, row, lane)`: one lane's complex number."""
set_lane = _define(types.void, _set_lane)
"""`set_lane(rows, row, lane, value)` writes one lane's number."""
