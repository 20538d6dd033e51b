"""The numbers in `base/constants.py`, as the compile-time constants that kernels may read."""

import triton.language as tl

from ....base import constants


def __getattr__(name: str) -> tl.constexpr:
    if not name.isupper():
        raise AttributeError(name)
    return tl.constexpr(getattr(constants, name))
