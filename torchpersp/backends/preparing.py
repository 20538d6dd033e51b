"""The cache for the half of a call that looks at no values.

A function that people call in loops has two halves. *Preparing* checks the shapes, strides, dtypes,
devices and options, picks the kernels, and returns an immutable object. *Running* gives that object
the tensors.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache, wraps
from typing import Any, TypeVar, cast

from torch import Tensor

from ..base.specs import Spec
from ..base.tracing import PLAIN_TYPES, is_eager
from .selection import forced_backend

Prepare = TypeVar("Prepare", bound=Callable[..., Any])
Described = tuple[Any, ...]  # For each tensor, this holds None or the arguments of its `Spec`.
MOST_KEPT = 1024  # Each cached function keeps this many results.
_caches: list[Any] = []


def cached(function: Prepare) -> Prepare:
    """An LRU cache that `forget_prepared` can clear."""
    _caches.append(cache := lru_cache(MOST_KEPT)(function))
    return cast(Prepare, cache)


def forget_prepared() -> None:
    for cache in _caches:
        cache.cache_clear()


def describe(tensors: Sequence[Tensor | None]) -> Described:
    """The cache key for tensors or specs. It is empty if any is unknown, or is no plain tensor."""
    described: list[Any] = []
    for t in tensors:
        if t is None:
            described.append(None)
        elif type(t) in PLAIN_TYPES and not t.is_neg():
            described.append((t.shape, t.dtype, t.device, t.stride()))
        elif isinstance(t, Spec):
            described.append((t.shape, t.dtype, t.device, t.strides))
        else:
            return ()
    return tuple(described)


def specs_of(described: Described) -> tuple[Any, ...]:
    return tuple([None if d is None else Spec(*d) for d in described])


def prepared(prepare: Prepare) -> Prepare:
    """Cache a function whose first argument is a tuple of tensors or Nones, and the rest options.

    In eager code on plain tensors it is given their specs, and its results are cached. Elsewhere
    sizes may be symbolic, so it runs every time, on the tensors. Options that compare equal, as 1
    and True do, must mean the same.
    """

    @cached
    def for_specs(forced: str | None, described: Described, *options: Any) -> Any:
        return prepare(specs_of(described), *options)

    @wraps(prepare)
    def wrapper(tensors: tuple[Any, ...], *options: Any) -> Any:
        if is_eager() and (described := describe(tensors)):
            try:
                return for_specs(forced_backend(), described, *options)
            except TypeError:
                # Either an option is not hashable, or the checks raised this error and will do so
                # again below.
                pass
        return prepare(tensors, *options)

    return cast(Prepare, wrapper)
