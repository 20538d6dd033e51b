"""Vertices from free parameters, and back. backends/reference/decode.py defines the parameters."""

import torch
from torch import Tensor

from ..arguments.conversion import (
    TensorLike,
    check_choice,
    check_vertices,
    unit_vertices,
)
from ..arguments.precision import as_exact
from ..arguments.validation import (
    POLICIES,
    OnInvalid,
    apply_policy,
    both,
    enforce,
    one_wait,
    or_else,
)
from ..backends import operators
from ..backends.operator import Prepared
from ..backends.preparing import prepared
from ..base.batches import broadcast
from ..base.constants import MAP_TOLERANCE
from ..geometry.vertices import is_valid


@prepared
def _prepare_decoding(tensors: tuple[Tensor, Tensor], on_invalid: OnInvalid) -> Prepared:
    params, base = tensors
    d = check_vertices("base", base)
    if params.ndim == 0 or params.shape[-1] != d * d + 2 * d:
        raise ValueError(
            f"params must have shape (..., {d * d + 2 * d}) for a base in {d} dimensions, but has "
            f"shape {tuple(params.shape)}"
        )
    check_choice("on_invalid", on_invalid, POLICIES)
    batch = broadcast(params=params.shape[:-1], base=base.shape[:-2])
    return operators.decode.prepare(batch, (1, 2), check=on_invalid != "ignore").bound_to(*tensors)


def decode(params: Tensor, base: Tensor, on_invalid: OnInvalid) -> Tensor:
    """`decode_vertices` for tensors of one dtype and device."""
    vertices, valid = _prepare_decoding((params, base), on_invalid).run(params, base)
    if on_invalid == "raise":
        return or_else(enforce(valid, base=base), vertices, torch.nan)
    return vertices


def decode_vertices(
    params: TensorLike, base: TensorLike, *, on_invalid: OnInvalid = "raise"
) -> Tensor:
    """Turn any finite numbers into valid vertices, such as a network's output into a quad.

    Zeros give `base`, and NaN gives NaN. For a network that predicts quads, `keep_valid` is the
    more accurate head.

    The *radius* is the root mean square distance of the base's vertices from their centre. Near
    zero, a change of 0.01 in any parameter moves the vertices by about 1% of it. In order:

    | Parameters | For a quad | Meaning | Bound, approached smoothly |
    |---|---|---|---|
    | d(d-1)/2 | 1 | Rotation, in radians | None |
    | d | 2 | Shift, in radii | 160 radii: 80 diameters of a rectangle |
    | d | 2 | Logarithm of each axis's scale | 1/32 to 32 overall; 36 times a quad's aspect |
    | d(d-1)/2 | 1 | Shear | 2 |
    | d | 2 | Perspective | Corners' denominators 99 times apart, or more if the base's are |

    The winding is always the base's. Where a shape is so thin, small and far away that its dtype
    cannot hold it as a valid one, the base is returned in its place, with the shape's gradient.
    That happens only near the bounds, and soonest for thin bases and cuboids.

    Args:
        params: ``(..., d * d + 2 * d)``: 8 for a quad, 15 for a cuboid.
        base: quads, cuboids or hypercuboids.
        on_invalid: for an invalid base: ``"raise"``, ``"mask"`` (that base is returned, with no
            gradient) or ``"ignore"``.

    Example:
        >>> tp.is_valid(tp.decode_vertices(1e30 * torch.randn(8), tp.outline((32, 32))))
        tensor(True)
    """
    (params, base), rounding = as_exact(params=params, base=base)
    return rounding.points(decode(params, base, on_invalid))


def _is_near(found: Tensor, vertices: Tensor) -> Tensor:
    """As near as a valid cuboid's own map must come to it."""
    diameter2 = (vertices[..., None, :] - vertices[..., None, :, :]).square().sum(-1).amax((-2, -1))
    return (found - vertices).square().sum(-1).amax(-1) <= MAP_TOLERANCE**2 * diameter2


def encode_vertices(
    vertices: TensorLike, base: TensorLike, *, on_invalid: OnInvalid = "raise"
) -> Tensor:
    """The parameters for which `decode_vertices` gives `vertices`, such as a regression target.

    Args:
        vertices: of the same shape and winding as `base`, and within `decode_vertices`'s range.
        base: quads, cuboids or hypercuboids.
        on_invalid: for vertices that are invalid, out of range, or too thin for their dtype to
            decode again: ``"raise"``, ``"mask"`` (zeros, with no gradient) or ``"ignore"``.

    Returns:
        ``(..., d * d + 2 * d)``.
    """
    (vertices, base), rounding = as_exact(vertices=vertices, base=base)
    d = check_vertices("base", base)
    if vertices.shape[-2:] != base.shape[-2:]:
        raise ValueError(
            f"vertices and base must be the same kind of shape, but have shapes "
            f"{tuple(vertices.shape)} and {tuple(base.shape)}"
        )
    batch = broadcast(vertices=vertices.shape[:-2], base=base.shape[:-2])
    encode, valid = operators.encode.prepare(batch, (2, 2)), None
    if on_invalid != "ignore":
        with one_wait(base):
            valid = apply_policy(is_valid(base), on_invalid, "", base=base)
            base = or_else(valid, base, unit_vertices(base.shape[-2], d, base))
            valid = both(valid, apply_policy(is_valid(vertices), on_invalid, "", vertices=vertices))
            trial, same_winding = encode.run(vertices.detach(), base.detach())
            mirrored = (
                "vertices{} has the opposite winding to base; reverse the order of one of them"
            )
            valid = both(valid, apply_policy(same_winding, on_invalid, mirrored))
            too_far = (
                "vertices{} is outside the range that decode_vertices reaches from base: too far, "
                "or too different in size, aspect or perspective; choose a base more like it"
            )
            valid = both(valid, apply_policy(trial.isfinite().all(-1), on_invalid, too_far))
            too_thin = "vertices{} is too thin for its dtype to decode it again; use float64"
            returns = _is_near(decode(trial, base.detach(), "ignore"), vertices.detach())
            valid = both(valid, apply_policy(returns, on_invalid, too_thin))
    params, _ = encode.run(or_else(valid, vertices, base), base)
    return rounding.values(or_else(valid, params, 0, rank=1))
