"""What a masked loss becomes when too little of its target is covered to trust it."""

import torch
from torch import Tensor

from ...base.algebra import inverse_as_fraction
from ...base.constants import LEAST_VISIBLE, RANGE_PROBES, WORST_LOSS
from ...base.tracing import is_free_to_read
from .decode import centre_and_axes


def _range(images: Tensor) -> tuple[Tensor, Tensor]:
    """Each image's least and greatest value, with 0 among them.

    If an image holds NaN or infinity, a sample of its pixels is used, since masking would copy it.
    """
    axes = list(range(1, images.ndim))
    steps = (slice(None, None, side // RANGE_PROBES + 1) for side in images.shape[2:])
    some = images[(slice(None), slice(None), *steps)].flatten(1)
    values = torch.cat([some, images.amin(axes)[:, None], images.amax(axes)[:, None]], 1)
    values = values.float().nan_to_num(0, 0, 0)
    return values.amin(1).clamp(max=0), values.amax(1).clamp(min=0)


def _worst_loss(
    image: Tensor, index: Tensor | None, target: Tensor, kind: str, delta: float
) -> Tensor | float:
    """A loss worse than any match's.

    It rests on a power of two near the range, so has no gradient.
    """
    if kind == "zncc":
        return 2.0
    low, high = (t if index is None else t[index] for t in _range(image.detach()))
    target_low, target_high = _range(target.detach())
    gap = torch.maximum(high - target_low, target_high - low).clamp(min=1).log2().ceil().exp2() * 2
    worst = gap.square() if kind == "mse" else gap * delta if kind == "huber" else gap
    return worst.clamp(max=WORST_LOSS)


def _least_visible(dst: Tensor | None, target: Tensor) -> Tensor | float:
    """The least visible fraction that is not penalised. It is smaller if `dst` is a small part."""
    if dst is None:
        return LEAST_VISIBLE
    axes = centre_and_axes(dst.detach())[1].movedim((-2, -1), (0, 1))
    share = inverse_as_fraction(2 * axes)[1].abs() / target[:1, :1].numel()
    return LEAST_VISIBLE * share.nan_to_num(1).clamp(2.0**-40, 1).log2().round().exp2()


def shortfall(
    result: Tensor,
    image: Tensor,
    target: Tensor,
    index: Tensor | None,
    dst: Tensor | None,
    kind: str,
    delta: float,
) -> tuple[Tensor, None]:
    """``(K,)``: each loss, moved towards the worst as its visible fraction falls to nothing.

    Args:
        result: ``(K, 2)``, from a masked `photometric`.
        image: the rest are that call's.
        target: likewise.
        index: likewise.
        dst: ``(K, n, d)``: the vertices in the target, unless they are its outline.
        kind: as for `photometric`.
        delta: likewise.
    """
    loss, visible = result.unbind(1)
    # The least visible fraction never exceeds this, so most calls can stop here.
    if is_free_to_read(visible) and not (visible < LEAST_VISIBLE).any():
        return loss.clone(), None
    lack = (1 - visible / _least_visible(dst, target)).relu().to(loss.dtype)
    rise = (_worst_loss(image, index, target, kind, delta) - loss).where(lack > 0, 0)
    return loss + lack * rise, None
