"""The best rotation of centred pairs, from the mean of y x^T: its *moments* ``(K, d, d)``."""

import torch
from torch import Tensor


def best_rotation(moments: Tensor) -> tuple[Tensor, Tensor]:
    """The rotation R for which R^T moments is symmetric and has the largest trace (Umeyama, 1991).

    The second result ``(K,)`` is the norm of the inverse Hessian in the angles. It is large if the
    pairs do not determine R.
    """
    d, fixed = moments.shape[1], moments.detach().nan_to_num(0, 0, 0)
    unit = torch.eye(d, dtype=fixed.dtype, device=fixed.device)
    left, values, right = torch.linalg.svd(fixed)
    signs = 1 + unit[-1] * (torch.linalg.det(left @ right).sign()[:, None] - 1)
    values, rotation = values * signs, left * signs[:, None] @ right
    softness = (1 / (values[:, None] + values[:, :, None])).where(unit == 0, 0)
    finite = softness.nan_to_num(0, 0, 0)
    # The SVD's own derivative is NaN at equal singular values, which a square's corners have. These
    # Newton steps leave the rotation as it is, but each makes one more of its derivatives right.
    for _ in range(3):
        stretch = rotation.mT @ moments
        turn = right.mT @ (right @ (stretch - stretch.mT) @ right.mT * finite) @ right / 2
        rotation = rotation @ (unit + turn) @ torch.linalg.inv_ex(unit - turn).inverse
    return rotation, (softness.square().sum((1, 2)) / 2).sqrt()
