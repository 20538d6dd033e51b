"""A mipmap pyramid: coarser copies of an image.

Each level has half the pixels along every axis, rounded up. It has exactly the same outline, so
padding means the same at every level.
"""

import torch
import torch.nn.functional as F
from torch import Tensor


def halve(image: Tensor, dtype: torch.dtype) -> Tensor:
    """The next level of ``(B, C, ...)``: each pixel is the mean over its area."""
    for axis in range(2, image.ndim):
        rows = image.movedim(axis, -1)
        even, odd = rows[..., 0::2].to(dtype), rows[..., 1::2].to(dtype)
        count = even.shape[-1]
        if count == odd.shape[-1]:
            rows = even.add(odd).div_(2)
        else:
            cut = torch.arange(1, count, dtype=dtype, device=image.device) / count
            shared = F.pad(odd * (1 - cut), (0, 1)) + F.pad(odd * cut, (1, 0))
            rows = (even + shared) * (count / (2 * count - 1))
        image = rows.movedim(-1, axis)
    return image
