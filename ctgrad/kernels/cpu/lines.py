"""The innermost loops of the separable kernels, on lines of voxels along z or of rays along rows.

Resampling a line at evenly spaced positions needs no gather: neighbouring positions lie in a few
vectors of the source, so unaligned loads and permutes serve a whole vector of them.

Lines are flat arrays with an offset. Counts are rounded up to whole vectors, and a line that is
resampled has `PAD` zeros on each side.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target

from ctgrad.kernels.cpu.simd import FRACTION, Emitter, intrinsic, kernel

Array = np.ndarray

FEATURES = cpu_target.target_context.codegen().magic_tuple()[2].split(",")
WIDTH = 16 if "+avx512f" in FEATURES else 8  # numbers in a vector
_WIDEST = 4  # the longest step that is resampled a vector at a time
PAD = (_WIDEST + 1) * WIDTH

_POINT = 25  # bits after the point in a vector's positions, which are below 64
_INT32, _INT64 = ir.IntType(32), ir.IntType(64)


class Lines(Emitter):
    """Instructions for vectors of `WIDTH` numbers."""

    def __init__(self, context: Any, builder: ir.IRBuilder, array: Any) -> None:
        super().__init__(context, builder, array, types.UniTuple(types.int64, 1))

    def vectors(self, count: Any) -> Any:
        """A loop over `count` numbers, which yields the first index of each vector."""
        return cgutils.for_range_slice(self.builder, _INT64(0), count, _INT64(WIDTH), _INT64)

    def at(self, pointer: Any, offset: Any) -> Any:
        return self.builder.gep(pointer, [_INT64(offset) if isinstance(offset, int) else offset])

    def scalar(self, value: Any) -> Any:
        """A float64 in every lane."""
        return self.splat(
            self.builder.fptrunc(value, self.real) if self.bits == 32 else value, WIDTH
        )

    def words(self, value: int) -> Any:
        return ir.Constant(ir.VectorType(_INT32, WIDTH), [value] * WIDTH)

    def positive(self, vector: Any) -> Any:
        zero = self.constant(0.0, WIDTH)
        return self.builder.select(self.builder.fcmp_ordered(">", vector, zero), vector, zero)

    def lookup(self, pointer: Any, indices: Any, vectors: int) -> Any:
        """`pointer[indices]`, for indices within the first one, two or four vectors."""
        builder = self.builder
        if self.bits == 64 or "+avx2" not in FEATURES:
            found = self.constant(0.0, WIDTH)
            for lane in map(_INT32, range(WIDTH)):
                value = builder.load(builder.gep(pointer, [builder.extract_element(indices, lane)]))
                found = builder.insert_element(found, value, lane)
            return found
        if vectors > (2 if WIDTH == 16 else 1):  # more than one permute reaches
            half = vectors // 2 * WIDTH
            parts = [self.lookup(self.at(pointer, n), indices, vectors // 2) for n in (0, half)]
            upper = builder.and_(indices, self.words(half))
            return builder.select(builder.icmp_signed("==", upper, self.words(0)), *parts)
        parts = [self.load(self.at(pointer, n * WIDTH), WIDTH) for n in range(vectors)]
        if vectors == 2:
            return self._call("avx512.vpermi2var.ps.512", parts[0], indices, parts[1])
        name = "avx512.permvar.sf.512" if WIDTH == 16 else "avx2.permps"
        return self._call(name, parts[0], indices)

    def _call(self, name: str, *arguments: Any) -> Any:
        kind = ir.FunctionType(arguments[0].type, [each.type for each in arguments])
        function = cgutils.get_or_insert_function(self.builder.module, kind, f"llvm.x86.{name}")
        return self.builder.call(function, arguments)


@intrinsic
def blend(
    _: Any, out: Any, at: Any, lines: Any, first: Any, second: Any, weights: Any, count: Any
) -> Any:
    """`out[at + i] = weights[0] · lines[first + i] + weights[1] · lines[second + i]`."""

    def generate(context: Any, builder: ir.IRBuilder, _: Any, args: Any) -> None:
        emit = Lines(context, builder, out)
        target, near, far = (emit.data(args[a], args[b]) for a, b in ((0, 1), (2, 3), (2, 4)))
        shares = [emit.scalar(each) for each in cgutils.unpack_tuple(builder, args[5])]
        with emit.vectors(args[6]) as (i, _):
            part = builder.fmul(emit.load(emit.at(near, i), WIDTH), shares[0])
            emit.store(
                emit.at(target, i), emit.fma(emit.load(emit.at(far, i), WIDTH), shares[1], part)
            )

    return _blending(out, lines), generate


@intrinsic
def unblend(
    _: Any, source: Any, at: Any, lines: Any, first: Any, second: Any, weights: Any, count: Any
) -> Any:
    """The transpose of `blend`, which adds to the two lines. It leaves `source` zero."""

    def generate(context: Any, builder: ir.IRBuilder, _: Any, args: Any) -> None:
        emit = Lines(context, builder, source)
        given, *targets = (emit.data(args[a], args[b]) for a, b in ((0, 1), (2, 3), (2, 4)))
        shares = [emit.scalar(each) for each in cgutils.unpack_tuple(builder, args[5])]
        with emit.vectors(args[6]) as (i, _):
            values = emit.load(emit.at(given, i), WIDTH)
            emit.store(emit.at(given, i), emit.constant(0.0, WIDTH))
            for target, share in zip(targets, shares, strict=True):
                emit.add_to(emit.at(target, i), values, share)

    return _blending(source, lines), generate


def _blending(one: Any, lines: Any) -> Any:
    index = types.int64
    return types.void(one, index, lines, index, index, types.UniTuple(types.float64, 2), index)


def _resampler(vectors: int, narrow: bool) -> Any:
    """`resample` in float32, for steps of at most `vectors`. Positions are fixed-point."""

    @intrinsic
    def add(
        _: Any, out: Any, at: Any, source: Any, start: Any, step: Any, sharpness: Any, count: Any,
        origin: Any,
    ) -> Any:  # fmt: skip
        def generate(context: Any, builder: ir.IRBuilder, _: Any, args: Any) -> None:
            emit = Lines(context, builder, out)
            target, line = emit.data(args[0], args[1]), emit.data(args[2], args[7])

            def rounded(position: Any) -> Any:
                short = builder.ashr(position, _INT64(FRACTION - _POINT))
                return emit.splat(builder.trunc(short, _INT32), WIDTH)

            lanes = ir.Constant(ir.VectorType(_INT32, WIDTH), list(range(WIDTH)))
            ramp, one = builder.mul(rounded(args[4]), lanes), emit.constant(1.0, WIDTH)
            unit, sharp = emit.constant(2.0**-_POINT, WIDTH), emit.scalar(args[5])
            rate, lowest = builder.fmul(sharp, unit), builder.fsub(one, sharp)
            with emit.vectors(args[6]) as (i, _):
                position = builder.add(args[3], builder.mul(i, args[4]))
                window = emit.at(line, builder.ashr(position, _INT64(FRACTION)))
                within = builder.add(rounded(builder.and_(position, _INT64(2**FRACTION - 1))), ramp)
                indices = builder.lshr(within, emit.words(_POINT))
                fraction = builder.sitofp(builder.and_(within, emit.words(2**_POINT - 1)), one.type)
                low, high = (emit.lookup(emit.at(window, n), indices, vectors) for n in (0, 1))
                total = emit.load(emit.at(target, i), WIDTH)
                if narrow:
                    total = emit.fma(
                        low, emit.positive(emit.fma(fraction, builder.fneg(rate), one)), total
                    )
                    total = emit.fma(high, emit.positive(emit.fma(fraction, rate, lowest)), total)
                else:
                    fraction = builder.fmul(fraction, unit)
                    total = emit.fma(builder.fsub(high, low), fraction, builder.fadd(total, low))
                emit.store(emit.at(target, i), total)

        index = types.int64
        return types.void(out, index, source, index, index, types.float64, index, index), generate

    return add


_close, _spaced, _wide = (_resampler(vectors, False) for vectors in (1, 2, _WIDEST))
_narrow = _resampler(1, True)


@kernel
def resample(
    out: Array, at: int, source: Array, origin: int, start: float, step: float, sharpness: float,
    count: int,
) -> None:  # fmt: skip
    """`out[at + i] += Σₙ hat(sharpness · (start + i · step − n)) source[origin + n]`.

    i runs up to `count`. A sharpness of 1 is linear interpolation, and a greater one needs a step
    of at most 1.
    """
    if out.itemsize == 4 and step <= _WIDEST:
        first, stride = np.int64(start * 2.0**FRACTION), np.int64(step * 2.0**FRACTION)
        if sharpness != 1:
            _narrow(out, at, source, first, stride, sharpness, count, origin)
        elif step <= 1:
            _close(out, at, source, first, stride, 1.0, count, origin)
        elif step <= 2:
            _spaced(out, at, source, first, stride, 1.0, count, origin)
        else:
            _wide(out, at, source, first, stride, 1.0, count, origin)
        return
    for i in range(count):
        position = start + i * step + PAD
        whole = np.int64(position)
        low, rise = np.uint64(origin + whole - PAD), sharpness * (position - whole)
        near, far = max(0.0, 1 - rise), max(0.0, 1 - sharpness + rise)
        out[np.uint64(at + i)] += near * source[low] + far * source[low + np.uint64(1)]


@kernel
def overlap(start: float, step: float, size: int, count: int) -> tuple[Any, Any]:
    """The i below `count` for which `start + i · step` is in (−1, size), from a whole vector on."""
    inverse = 1 / step
    low = np.int64(min(max((-1 - start) * inverse, 0.0), count))
    high = np.int64(min(max((size - start) * inverse + 1, 0.0), count))
    if low >= high or start + (high - 1) * step <= -1:
        return 0, 0
    return (low if step > _WIDEST else low // WIDTH * WIDTH), high


def stride_for(size: int) -> int:
    """The distance between lines: an odd count of vectors, so that they share out the cache."""
    return (-(-size // WIDTH) | 1) * WIDTH
