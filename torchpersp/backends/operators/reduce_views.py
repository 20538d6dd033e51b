"""Several views, each seen on a stack of planes, reduced to one volume with none of them stored."""

from collections.abc import Iterator, Sequence
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from ...base.specs import dense_strides
from ..declaration import Kernel
from ..layout import dense_like, has_channels_last, image_gradient
from ..operator import Operator
from ..reference.reduce_views import reduce_views as reference
from ..reference.reduce_views import result_dtype
from .examples import scattered

Cost = Literal["dot", "l1", "variance"]
MOST_VIEWS = 2**15 - 1  # Their count is an int16.


class ReduceViewsArgs(NamedTuple):
    views: Tensor
    matrices: Tensor
    depths: Tensor | None
    reference: Tensor | None
    size: Sequence[int]
    groups: int
    kind: Cost = "dot"
    sharp: bool = True

    def has_groups_of_one(self) -> bool:
        return self.groups == self.views.shape[2]

    def has_flat_planes(self) -> bool:
        """Whether all of a plane's pixels share one depth."""
        return self.depths is not None and self.depths.shape[2] * self.depths.shape[3] == 1


class ReduceViewsOut(NamedTuple):
    volume: Tensor
    count: Tensor  # type: ignore[assignment]  # it hides the tuple's method


def _with_channels_last(like: Tensor, shape: Sequence[int], axis: int, dtype: Any = None) -> Tensor:
    others = dense_strides((*shape[:axis], *shape[axis + 1 :]), shape[axis])
    return like.new_empty_strided(shape, (*others[:axis], 1, *others[axis:]), dtype=dtype)


def _allocate(args: ReduceViewsArgs) -> ReduceViewsOut:
    views, dtype = args.views, result_dtype(args.views, args.reference)
    shape = views.shape[0], args.groups, *args.size
    is_last = has_channels_last(views, 2)
    return ReduceViewsOut(
        _with_channels_last(views, shape, 1, dtype)
        if is_last
        else views.new_empty(shape, dtype=dtype),
        views.new_empty((shape[0], 1, *args.size), dtype=torch.int16),
    )


def _views_gradient(views: Tensor) -> Tensor:
    is_last = has_channels_last(views, 2)
    return _with_channels_last(views, views.shape, 2) if is_last else dense_like(views)


def _examples() -> Iterator[ReduceViewsArgs]:
    size, views, own = (4, 3, 11), scattered(2, 3, 6, 5, 9).float(), scattered(2, 6, 3, 11).float()
    spread = torch.tensor([[0.2, 0.2, 1, 5], [0.2, 0.2, 1, 3], [0.02, 0.02, 0.2, 0.6]])
    matrices = torch.eye(3, 4) + spread * (scattered(2, 3, 3, 4) - 0.5)
    matrices[1, 2, 2, 3] = -1.5  # The nearer planes lie behind this view.
    depths = 0.7 + 2 * scattered(2, *size).float()
    depths[0, 1, 1, 2:5] = torch.tensor([0, -1, torch.nan])
    full = ReduceViewsArgs(views, matrices.float(), depths, own, size, 2)
    planes, holed = depths[..., :1, :1], views.clone()
    holed[0, 1, 4, 2, 3] = torch.nan
    yield full
    yield full._replace(depths=planes, kind="variance", groups=6)
    yield full._replace(matrices=matrices, kind="l1", groups=1)
    yield full._replace(
        views=holed[:, 1:2], matrices=matrices[:, 1:2], reference=None, groups=6, sharp=False
    )
    last = views.movedim(2, -1).contiguous().movedim(-1, 2).half()
    yield full._replace(views=last, depths=None, reference=None, groups=6)
    yield ReduceViewsArgs(
        views.double(), matrices, planes.double(), own.double(), size, 3, "variance"
    )


def _as_variant(example: ReduceViewsArgs, variant: Any) -> ReduceViewsArgs:
    (of_one, is_flat), depths = variant, example.depths
    if depths is not None:
        depths = depths[..., :1, :1] if is_flat else depths.expand(-1, *example.size)
    return example._replace(depths=depths, groups=example.views.shape[2] if of_one else 1)


def _fits(args: ReduceViewsArgs) -> bool:
    """The kernels address a view with 32 bits, and find positions in it in float32."""
    channels, height, width = args.views.shape[2:]
    return channels * height * width < 2**31 - 1 and max(height, width, *args.size) < 2**22


reduce_views = Operator(
    "reduce_views",
    ReduceViewsArgs,
    ReduceViewsOut,
    reference=reference,
    allocate=_allocate,
    differentiable={
        "views": _views_gradient,
        "matrices": dense_like,
        "depths": dense_like,
        "reference": image_gradient,
    },
    kernels={
        "cpu": Kernel(when=_fits),
        "triton": Kernel(
            when=lambda args: args.views.dtype != torch.float64 and _fits(args),
            unordered=lambda args: ("views", "depths", "reference"),
        ),
    },
    examples=_examples,
    saves_outputs=True,
    follow_sizes=("groups",),
    variant=lambda args: (args.has_groups_of_one(), args.has_flat_planes()),
    as_variant=_as_variant,
)
