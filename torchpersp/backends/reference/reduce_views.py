"""Plane sweeps (Eberly, section 4): a frustum cut into planes, and seen from other cameras."""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from ...base.constants import LEAST_DENOMINATOR
from ...base.pixels import pixel_coordinates
from ...base.tracing import is_eager
from ..layout import blend_dtype, has_channels_last, in_layout
from .sample import sample

# At most about this many values of one item's warped views exist at a time.
_VALUES_AT_ONCE = 2**22
_MOST_EXPORTED_PARTS = 8  # Each part is another copy of the same operations in an exported program.


def result_dtype(views: Tensor, reference: Tensor | None) -> torch.dtype:
    dtype = views.dtype if reference is None else torch.promote_types(views.dtype, reference.dtype)
    return dtype if dtype.is_floating_point else torch.float32


def _positions(matrices: Tensor, t: Tensor, size: Sequence[int]) -> Tensor:
    """The positions ``(K, V, D, h, w, 2)`` of (x, y, 1, t) in the views; NaN behind one, or if t
    is.
    """
    is_known = t.detach().abs() < torch.inf
    x, y = pixel_coordinates(size, matrices)
    of_x, of_y, constant, of_t = matrices[..., None, None, None].unbind(3)
    images = of_x * x + (of_y * y + constant) + of_t * t.where(is_known, 0)[:, None, None]
    top, w = images.split(2, 2)
    in_front = (w > LEAST_DENOMINATOR) & is_known[:, None, None]
    return (top / w.where(in_front, 1)).where(in_front, torch.nan).movedim(2, -1)


def _reduce(
    size: Sequence[int],
    groups: int,
    kind: str,
    sharp: bool,
    views: Tensor,
    matrices: Tensor,
    t: Tensor,
    reference: Tensor | None,
) -> tuple[Tensor, Tensor]:
    """The result for a few planes."""
    grid, (height, width) = _positions(matrices, t, size), views.shape[3:]
    x, y = grid.detach()[:, :, None].unbind(-1)
    seen = (x >= -0.5) & (x <= width - 0.5) & (y >= -0.5) & (y <= height - 0.5)
    count = seen.sum(1)
    tall = grid.flatten(0, 1).flatten(1, 2)
    images = views.flatten(0, 1)
    values, _ = sample(images, tall, None, None, None, None, tall.shape[1:3], map="grid")
    values = values.unflatten(0, grid.shape[:2]).unflatten(3, grid.shape[2:4])
    used, divisor = seen if sharp else ~x.isnan(), count.clamp(min=1)
    if reference is None:
        each = values.where(used, 0).sum(1) / divisor
    elif kind == "dot":
        each = values.where(used, 0).sum(1) * reference[:, :, None].where(used.any(1), 0) / divisor
    else:  # Differences from the reference keep their digits when all the views are alike.
        differences = (values - reference[:, None, :, None]).where(used, 0)
        if kind == "l1":
            each = (differences * differences.detach().sign()).sum(1) / divisor
        else:
            mean = differences.sum(1) / (count + 1)
            each = differences.square().sum(1) / (count + 1) - mean.square()
    return each.unflatten(1, (groups, -1)).mean(2), count.to(torch.int16)


def _in_stacks(t: Tensor, values_in_plane: int) -> Sequence[Tensor]:
    """The planes, a few at a time. With symbolic sizes, they are taken all at once."""
    if isinstance(t.shape[1] * values_in_plane, torch.SymInt):
        return [t]
    step = max(1, _VALUES_AT_ONCE // max(1, values_in_plane))
    return t.split(step if is_eager() else max(step, -(-t.shape[1] // _MOST_EXPORTED_PARTS)), 1)


def reduce_views(
    views: Tensor,
    matrices: Tensor,
    depths: Tensor | None,
    reference: Tensor | None,
    size: Sequence[int],
    groups: int,
    kind: str,
    sharp: bool,
) -> tuple[Tensor, Tensor]:
    """The volume ``(K, groups, *size)``, and how many views see each place, ``(K, 1, *size)``.

    A view sees a place that lies in front of it and within its outline. Each channel's value is a
    mean over those views, and each group's a mean over its channels. It works on a few planes at a
    time, and again in the backward pass, so that no whole warped view is ever stored.

    Args:
        views: ``(K, V, C, H, W)``. They are zero outside.
        matrices: ``(K, V, 3, 4)``, from (x, y, 1, t) to each view's pixels. One that is not finite
            sees nothing.
        depths: ``(K, *size)`` or ``(K, D, 1, 1)``, in the dtype that the views are blended in. t is
            one over a depth, which must be positive to be seen. With none, t is a plane's number.
        reference: ``(K, C, h, w)``. Without it, the views' own values are averaged.
        size: ``(D, h, w)``.
        groups: of channels.
        kind: a view's "dot" product with the reference or its "l1" distance from it; or the
            "variance" of the reference and the views together.
        sharp: a view adds nothing where it does not see. If not, it fades out as `sample` does.
    """
    real, dtype = blend_dtype(views), result_dtype(views, reference)
    layout = torch.channels_last_3d if has_channels_last(views, 2) else torch.contiguous_format
    is_finite = (matrices.detach().abs() < torch.inf).flatten(2).all(2)
    matrices = matrices.where(is_finite[..., None, None], 0)
    largest = matrices.detach()[:, :, 2:, :3].abs().amax(3, keepdim=True)
    matrices = (matrices / largest.where(largest > 0, 1)).to(real)
    if depths is None:
        t = torch.arange(size[0], dtype=real, device=views.device).view(1, -1, 1, 1)
    else:
        # A smaller depth's gradient would overflow.
        is_seen = depths > torch.finfo(real).tiny ** 0.5
        t = depths.where(is_seen, 1).reciprocal().where(is_seen, torch.nan)
    views, reference = views.to(real), None if reference is None else reference.to(real)

    work = partial(_reduce, size[1:], groups, kind, sharp)
    stacks = _in_stacks(t, views.shape[1] * views.shape[2] * size[1] * size[2])
    if stacks[1:] and is_eager() and torch.is_grad_enabled():
        work = partial(checkpoint, work, use_reentrant=False, preserve_rng_state=False)
    parts = [work(views, matrices, stack, reference) for stack in stacks]
    volume, count = (torch.cat(each, 2) for each in zip(*parts))
    return in_layout(volume.to(dtype), layout), count
