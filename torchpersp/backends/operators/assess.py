"""The cost and the covariance at the end of `refine`'s steps."""

from collections.abc import Iterator
from typing import NamedTuple

from torch import Tensor

from ..layout import dense_like
from ..operator import Operator
from ..reference.assess import assess as reference
from .refine import KERNELS, examples


class AssessArgs(NamedTuple):
    template: Tensor
    image: Tensor
    homography: Tensor
    basis: Tensor  # Only the covariance depends on this, so it must be detached.
    weights: Tensor | None
    index: Tensor | None  # type: ignore[assignment]  # it hides the tuple's method
    delta: float


class AssessOut(NamedTuple):
    cost: Tensor
    covariance: Tensor
    totals: Tensor | None  # (K, 2): the sum of the errors, and that of the weights


def _allocate(args: AssessArgs) -> AssessOut:
    count, d = args.homography.shape[0], args.template.ndim - 2
    covariance = args.template.new_empty((count, d * 2**d, d * 2**d))
    return AssessOut(
        args.template.new_empty((count,)), covariance, args.homography.new_empty((count, 2))
    )


def _examples() -> Iterator[AssessArgs]:
    for args in examples():
        yield AssessArgs(*(getattr(args, name) for name in AssessArgs._fields))


assess = Operator(
    "assess",
    AssessArgs,
    AssessOut,
    reference=reference,
    allocate=_allocate,
    differentiable=dict.fromkeys(("template", "image", "homography", "weights"), dense_like),
    kernels=KERNELS,
    examples=_examples,
    saves_outputs=True,
    unsaved=("covariance",),
    indexed={"image": "index"},
)
