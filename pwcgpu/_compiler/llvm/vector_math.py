"""Elementary functions as branch-free polynomials, which LLVM can vectorise and libm's are not.

Each is accurate to a few units in the last place, except that `exp` flushes results below the
smallest normal number to zero and `power` loses a factor |b log a|.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic

_inline = numba.njit(
    forceinline=True, error_model="numpy", fastmath={"contract"}, no_cpython_wrapper=True
)


def _reinterpret(source: Any, target: Any) -> Any:
    @intrinsic
    def cast(typing_context: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.bitcast(arguments[0], context.get_value_type(target))

        return target(source), generate

    return cast


def _polynomial(coefficients: list[Any]) -> Any:
    """Horner's rule, unrolled, for coefficients from the constant term upwards."""

    @intrinsic
    def evaluate(typing_context: Any, x: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            total = context.get_constant(x, coefficients[-1])
            for coefficient in reversed(coefficients[:-1]):
                product = builder.fmul(total, arguments[0], flags=["contract"])
                constant = context.get_constant(x, coefficient)
                total = builder.fadd(product, constant, flags=["contract"])
            return total

        return x(x), generate

    return evaluate


@functools.cache
def vector_functions(real: Any) -> dict[str, Callable[..., Any]]:
    """`exp`, `expm1`, `log`, `log1p`, `tanh` and `power` for the NumPy scalar type `real`."""
    info, single = np.finfo(real), real is np.float32
    whole: Any = np.int32 if single else np.int64
    to_bits = _reinterpret(numba.from_dtype(real), numba.from_dtype(whole))
    from_bits = _reinterpret(numba.from_dtype(whole), numba.from_dtype(real))
    zero, half, one, two, inf, nan = map(real, (0, 0.5, 1, 2, math.inf, math.nan))
    mantissa, bias = whole(info.nmant), whole(info.maxexp - 1)
    # ln 2 in two parts, the first short enough that a whole multiple of it is exact.
    ln2_high, ln2_low = real(0.693359375), real(-2.121944400546905827679e-4)
    log2_e, rounder = real(1 / math.log(2)), real(1.5 * 2.0**info.nmant)
    lowest, highest = real((info.minexp + 1) * math.log(2)), real(math.log(info.max))
    tiny, boost, boost_bits = real(info.tiny), real(2.0**info.nmant), real(info.nmant)
    root_half_bits = real(math.sqrt(0.5)).view(whole)
    exp_series = _polynomial([1 / math.factorial(k + 1) for k in range(7 if single else 13)])
    atanh_series = _polynomial([2 / (2 * k + 1) for k in range(5 if single else 11)])

    @_inline
    def reduce(x: Any) -> tuple[Any, Any]:
        """Half the power of two nearest to exp(x), and expm1 of what remains."""
        shifted = x * log2_e + rounder  # leaves the nearest integer in the low bits
        n = shifted - rounder
        rest = (x - n * ln2_high) - n * ln2_low
        return from_bits(whole((to_bits(shifted) + bias - 1) << mantissa)), rest * exp_series(rest)

    @_inline
    def exp(x: Any) -> Any:
        half_scale, growth = reduce(x)
        value = half_scale * (two * growth + two)
        value = inf if x > highest else value
        return zero if x < lowest else value

    @_inline
    def expm1(x: Any) -> Any:
        half_scale, growth = reduce(x)
        value = two * (half_scale * growth + (half_scale - half))
        value = inf if x > highest else value
        return -one if x < lowest else value

    @_inline
    def log(x: Any) -> Any:
        small = x < tiny
        bits = to_bits(x * boost if small else x)
        exponent = whole(whole(bits - root_half_bits) >> mantissa)
        fraction = from_bits(whole(bits - (exponent << mantissa)))  # within a factor √2 of 1
        s = (fraction - one) / (fraction + one)
        n = real(np.int32(exponent)) - (boost_bits if small else zero)
        value = n * ln2_high + (s * atanh_series(s * s) + n * ln2_low)
        value = value if x < inf else x
        value = -inf if x == zero else value
        return nan if x < zero else value

    @_inline
    def log1p(x: Any) -> Any:
        rounded = one + x
        correction = (x - (rounded - one)) / rounded
        return log(rounded) + (correction if correction == correction else zero)

    @_inline
    def tanh(x: Any) -> Any:
        decay = expm1(-two * abs(x))
        value = -decay / (decay + two)
        return -value if x < zero else value

    @_inline
    def power(a: Any, b: Any) -> Any:
        value = exp(b * log(abs(a)))
        sign = one if np.floor(b * half) == b * half else (-one if np.floor(b) == b else nan)
        value = sign * value if a < zero else value
        return one if b == zero else value

    return dict(exp=exp, expm1=expm1, log=log, log1p=log1p, tanh=tanh, power=power)
