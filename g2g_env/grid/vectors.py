"""The LLVM vector instructions behind `lanes.py`."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeAlias

from llvmlite import ir
from numba.core import cgutils

VECTOR_BYTES = 64
"""LLVM splits a vector in two or four on a processor whose registers are narrower."""

INDEX = ir.IntType(64)
_INT = ir.IntType(32)

Parts: TypeAlias = tuple[Any, Any]
"""A number's real and imaginary vectors. The second is None in a real number."""


def vector_type(bits: int) -> Any:
    """The vector of floats of this size."""
    return ir.VectorType(ir.FloatType() if bits == 32 else ir.DoubleType(), 8 * VECTOR_BYTES // bits)


class Emitter:
    """Writes operations on vectors of one precision."""

    def __init__(self, builder: Any, bits: int) -> None:
        self.builder = builder
        self.vector = vector_type(bits)
        self.width: int = self.vector.count
        self._zero = self.vector(None)
        self._suffix = f"v{self.width}f{bits}"

    def _convert(self, value: Any, kind: Any) -> Any:
        if value.type == kind:
            return value
        widen = getattr(kind, "element", kind) == ir.DoubleType()
        return (self.builder.fpext if widen else self.builder.fptrunc)(value, kind)

    def _repeat(self, scalar: Any) -> Any:
        first = self.builder.insert_element(ir.VectorType(scalar.type, self.width)(None), scalar, _INT(0))
        return self.builder.shuffle_vector(first, first, ir.VectorType(_INT, self.width)(None))

    def broadcast(self, scalar: Any) -> Any:
        return self._repeat(self._convert(scalar, self.vector.element))

    def call(self, name: str, *operands: Any) -> Any:
        kind = ir.FunctionType(self.vector, [self.vector] * len(operands))
        function = cgutils.get_or_insert_function(self.builder.module, kind, f"llvm.{name}.{self._suffix}")
        return self.builder.call(function, operands)

    def by_part(self, operation: Callable[[Any, Any], Any], a: Parts, b: Parts) -> Parts:
        imaginary = operation(a[1] or self._zero, b[1] or self._zero) if a[1] or b[1] else None
        return operation(a[0], b[0]), imaginary

    def where(self, mask: Any, a: Parts, b: Parts) -> Parts:
        return self.by_part(partial(self.builder.select, mask), a, b)

    def add_product(self, total: Parts, a: Parts, b: Parts) -> Parts:
        sums = list(total)
        for i, j in ((0, 0), (0, 1), (1, 0), (1, 1)):
            if a[i] and b[j]:
                left, so_far = self.builder.fneg(a[i]) if i and j else a[i], sums[i ^ j]
                sums[i ^ j] = (
                    self.call("fmuladd", left, b[j], so_far) if so_far else self.builder.fmul(left, b[j])
                )
        return sums[0], sums[1]

    def dot(self, a: Parts, b: Parts) -> Parts:
        return self.call("fmuladd", a[0], b[0], self.builder.fmul(a[1], b[1])), None

    def divide(self, a: Parts, b: Parts) -> Parts:
        if b[1]:
            a, b = self.add_product((None, None), a, (b[0], self.builder.fneg(b[1]))), self.dot(b, b)
        return self.builder.fdiv(a[0], b[0]), a[1] and self.builder.fdiv(a[1], b[0])

    def bits(self, mask: Any) -> Any:
        return self.builder.zext(self.builder.bitcast(mask, ir.IntType(self.width)), INDEX)

    def rows(self, memory: Any, first: Any) -> Any:
        builder = self.builder
        padded = builder.add(builder.ptrtoint(memory.data, INDEX), INDEX(VECTOR_BYTES - 1))
        pointer = ir.LiteralStructType([self.vector, self.vector]).as_pointer()
        return builder.gep(builder.inttoptr(builder.and_(padded, INDEX(-VECTOR_BYTES)), pointer), [first])

    def _parts(self, rows: Any, row: Any) -> list[Any]:
        return [self.builder.gep(rows, [row, _INT(part)]) for part in (0, 1)]

    def load(self, rows: Any, row: Any) -> Parts:
        real, imaginary = map(self.builder.load, self._parts(rows, row))
        return real, imaginary

    def store(self, rows: Any, row: Any, value: Parts) -> None:
        for part, pointer in zip(value, self._parts(rows, row), strict=True):
            self.builder.store(part or self._zero, pointer)

    def load_real(self, rows: Any, index: Any) -> Parts:
        return self.builder.load(self._vector_at(rows, index)), None

    def store_real(self, rows: Any, index: Any, value: Parts) -> None:
        self.builder.store(value[0], self._vector_at(rows, index))

    def _vector_at(self, rows: Any, index: Any) -> Any:
        return self.builder.gep(self.builder.bitcast(rows, self.vector.as_pointer()), [index])

    def deal(self, rows: Any, table: Any, block: Any) -> None:
        with self._tiles(table, block) as (pointers, mask, vectors):
            kind = pointers[0].type.pointee
            loaded = [self._masked("load", kind, kind, each, _INT(4), mask, kind(None)) for each in pointers]
            for vector, index in zip(
                self._transposed([self._convert(v, self.vector) for v in loaded]), vectors, strict=True
            ):
                self.builder.store(vector, self._vector_at(rows, index))

    def collect(self, rows: Any, table: Any, block: Any, lanes: Any) -> None:
        builder = self.builder
        with self._tiles(table, block) as (pointers, mask, vectors):
            kind = pointers[0].type.pointee
            values = self._transposed([builder.load(self._vector_at(rows, index)) for index in vectors])
            for lane, (value, pointer) in enumerate(zip(values, pointers, strict=True)):
                with builder.if_then(builder.trunc(builder.lshr(lanes, INDEX(lane)), ir.IntType(1))):
                    self._masked(
                        "store", kind, ir.VoidType(), self._convert(value, kind), pointer, _INT(4), mask
                    )

    @contextmanager
    def _tiles(self, table: Any, block: Any) -> Iterator[tuple[list[Any], Any, list[Any]]]:
        """Loop over `width` floats of a table's rows a turn. Gives addresses, a mask and the columns."""
        builder, element = self.builder, table.data.type.pointee
        is_complex = isinstance(element, ir.LiteralStructType)
        scalar = element.elements[0] if is_complex else element
        columns = builder.mul(builder.extract_value(table.shape, 1), INDEX(1 + is_complex))
        starts = []
        for lane in map(INDEX, range(self.width)):
            used = builder.select(builder.icmp_signed("<", lane, block.nitems), lane, INDEX(0))
            offset = builder.mul(builder.load(builder.gep(block.data, [used])), columns)
            starts.append(builder.gep(builder.bitcast(table.data, scalar.as_pointer()), [offset]))
        with cgutils.for_range_slice(builder, INDEX(0), columns, INDEX(self.width)) as (first, _):
            pointer = ir.VectorType(scalar, self.width).as_pointer()
            pointers = [builder.bitcast(builder.gep(start, [first]), pointer) for start in starts]
            left = self._repeat(builder.trunc(builder.sub(columns, first), _INT))
            mask = builder.icmp_signed("<", left.type(list(range(self.width))), left)
            yield pointers, mask, [builder.add(first, INDEX(k)) for k in range(self.width)]

    def _masked(self, name: str, kind: Any, result: Any, *operands: Any) -> Any:
        full_name = f"llvm.masked.{name}.v{self.width}{kind.element.intrinsic_name}.p0"
        signature = ir.FunctionType(result, [operand.type for operand in operands])
        return self.builder.call(
            cgutils.get_or_insert_function(self.builder.module, signature, full_name), operands
        )

    def _transposed(self, vectors: list[Any]) -> list[Any]:
        """Interleaving the two halves of a square, log2(width) times over, transposes it."""
        half, indices = self.width // 2, ir.VectorType(_INT, self.width)
        orders = [
            indices([start + k // 2 + k % 2 * self.width for k in range(self.width)]) for start in (0, half)
        ]
        for _ in range(half.bit_length()):
            pairs = zip(vectors[:half], vectors[half:], strict=True)
            vectors = [self.builder.shuffle_vector(a, b, order) for a, b in pairs for order in orders]
        return vectors
