"""Dual numbers: a formula written once also gives its derivative along one direction.

A dual is a value and that derivative. Where nothing reads the derivatives, as in a forward pass,
the compiler drops them.
"""

from typing import TypeAlias

import triton
import triton.language as tl

from .common import Value

Dual: TypeAlias = tl.tuple
Duals: TypeAlias = tl.tuple  # a tuple of any number of duals
# A source holds the address of each thread's item, its two further strides, the mask of the
# threads, and the index of the entry by which each thread differentiates.
Source: TypeAlias = tl.tuple


@triton.jit
def load_duals(source: Source, row: Value, COUNT: tl.constexpr) -> Duals:
    """Load one row of `COUNT` entries as duals."""
    at, row_stride, stride, mask, varied = source
    values = ()
    for n in tl.static_range(COUNT):
        value = tl.load(at + row * row_stride + n * stride, mask, 0.0).to(tl.float64)
        values = values + ((value, (varied == row * COUNT + n).to(tl.float64)),)
    return values


@triton.jit
def constant(like: Dual, value: tl.constexpr) -> Dual:
    zero = tl.zeros(like[0].shape, tl.float64)
    return zero + value, zero


@triton.jit
def add(a: Dual, b: Dual) -> Dual:
    return a[0] + b[0], a[1] + b[1]


@triton.jit
def subtract(a: Dual, b: Dual) -> Dual:
    return a[0] - b[0], a[1] - b[1]


@triton.jit
def multiply(a: Dual, b: Dual) -> Dual:
    return a[0] * b[0], a[0] * b[1] + a[1] * b[0]


@triton.jit
def divide(a: Dual, b: Dual) -> Dual:
    over = 1 / b[0]
    return a[0] * over, (a[1] - a[0] * over * b[1]) * over


@triton.jit
def linear(a: Dual, factor: Value, term: Value = 0) -> Dual:
    """`factor` times a, plus `term`."""
    return a[0] * factor + term, a[1] * factor


@triton.jit
def square(a: Dual) -> Dual:
    return a[0] * a[0], 2 * a[0] * a[1]


@triton.jit
def square_root(a: Dual) -> Dual:
    root = tl.sqrt(a[0])
    return root, a[1] / (2 * root)


@triton.jit
def magnitude(a: Dual) -> Dual:
    """The absolute value. Its derivative at zero is zero."""
    return tl.abs(a[0]), tl.where(a[0] > 0, a[1], tl.where(a[0] < 0, -a[1], 0.0))


@triton.jit
def select(first: Value, a: Dual, b: Dual) -> Dual:
    return tl.where(first, a[0], b[0]), tl.where(first, a[1], b[1])


@triton.jit
def at_least(a: Dual, low: Dual) -> Dual:
    """The greater of the two. This and `at_most` keep `a` at a tie, or if it is NaN."""
    return select(a[0] < low[0], low, a)


@triton.jit
def at_most(a: Dual, high: Dual) -> Dual:
    return select(a[0] > high[0], high, a)


@triton.jit
def part(values: Duals, FIRST: tl.constexpr, COUNT: tl.constexpr, STEP: tl.constexpr = 1) -> Duals:
    result = ()
    for n in tl.static_range(COUNT):
        result = result + (values[FIRST + n * STEP],)
    return result


@triton.jit
def total(values: Duals) -> Dual:
    value, slope = values[0]
    for n in tl.static_range(1, len(values)):
        value, slope = value + values[n][0], slope + values[n][1]
    return value, slope


@triton.jit
def inner(a: Duals, b: Duals) -> Dual:
    result = multiply(a[0], b[0])
    for n in tl.static_range(1, len(a)):
        result = add(result, multiply(a[n], b[n]))
    return result


@triton.jit
def times(values: Duals, factor: Dual) -> Duals:
    result = ()
    for n in tl.static_range(len(values)):
        result = result + (multiply(values[n], factor),)
    return result


@triton.jit
def sums(a: Duals, b: Duals, factor: Value = 1) -> Duals:
    """a plus `factor` times b."""
    result = ()
    for n in tl.static_range(len(a)):
        result = result + ((a[n][0] + b[n][0] * factor, a[n][1] + b[n][1] * factor),)
    return result


@triton.jit
def zeros(like: Dual, COUNT: tl.constexpr) -> Duals:
    result = ()
    for _ in tl.static_range(COUNT):
        result = result + (constant(like, 0),)
    return result
