"""For torchvision's v2 pipelines. It needs the "torchvision" extra."""

from functools import wraps
from typing import Any

import torch
from torch import Tensor

from . import nn
from .base.small_tensors import constant
from .imaging.options import Mode

try:
    import PIL.Image
    from torchvision import tv_tensors
    from torchvision.transforms import v2
except ModuleNotFoundError as error:
    raise ImportError(
        "torchpersp.transforms needs torchvision; run pip install torchvision"
    ) from error

__all__ = ["RandomPerspective"]

_MODES: dict[object, Mode] = {
    "nearest": "nearest",
    "nearest-exact": "nearest",
    "bilinear": "bilinear",
    "bicubic": "bicubic",
}
_MODES |= {0: "nearest", 2: "bilinear", 3: "bicubic"}  # Pillow's numbers


def _rectangles_round(quads: Tensor) -> Tensor:
    """Each along the mean direction of its quad's first and third edges."""
    along = torch.nn.functional.normalize(
        quads[:, 1] - quads[:, 0] + quads[:, 2] - quads[:, 3], dim=1
    )[:, None]
    across = along.flip(2) * constant((-1, 1), quads.dtype, quads.device)
    corners = 0 * quads
    for axis, ends in ((along, (0, 1, 1, 0)), (across, (0, 0, 1, 1))):
        places = (quads * axis).sum(2, keepdim=True)
        low, high = places.aminmax(dim=1, keepdim=True)
        forwards = places[:, 2:3] >= places[:, :1]
        corners += axis * high.where(
            forwards == constant(ends, torch.bool, quads.device)[:, None], low
        )
    return corners


def _as_given(values: Tensor, given: Tensor) -> Tensor:
    return (
        (values if given.is_floating_point() else values.round()).to(given.dtype).view(given.shape)
    )


class RandomPerspective(v2.RandomPerspective):
    """torchvision's transform of this name, with the same arguments, on torchpersp's kernels.

    One draw moves everything in a sample: images and videos, also from Pillow; masks; keypoints;
    and boxes of every format. Its quad is always convex, and not rounded to whole pixels, so a seed
    does not give torchvision's draws. Bicubic interpolation works on tensors too.

    Args:
        distortion_scale: from 0 to 1: the farthest that a corner moves, over half the side.
        p: the chance that a sample is distorted.
        interpolation: nearest, bilinear or bicubic. Masks are never blended.
        fill: a number, one for each channel, or a dictionary of those by type.
    """

    _v1_transform_cls = None  # or torch.jit.script would put torchvision's transform in its place

    # It reports torchvision's signature, whose spelling varies with the version.
    @wraps(v2.RandomPerspective.__init__, assigned=())  # type: ignore[misc]
    def __init__(
        self,
        distortion_scale: float = 0.5,
        p: float = 0.5,
        interpolation: Any = v2.InterpolationMode.BILINEAR,
        fill: Any = 0,
    ) -> None:
        super().__init__(distortion_scale, p, interpolation, fill)
        self._mode()

    def _mode(self) -> Mode:
        mode = _MODES.get(getattr(self.interpolation, "value", self.interpolation))
        if mode is None:
            raise ValueError(
                f"interpolation must be nearest, bilinear or bicubic, not {self.interpolation}"
            )
        return mode

    def make_params(self, flat_inputs: list[Any]) -> dict[str, Any]:
        return {
            "size": v2.query_size(flat_inputs),
            "seed": int(torch.randint(2**62, (), device="cpu")),
        }

    def transform(self, inpt: Any, params: dict[str, Any]) -> Any:
        device = str(inpt.device) if isinstance(inpt, Tensor) else "cpu"
        if device not in params:  # each device gets the same draw
            generator = torch.Generator().manual_seed(params["seed"])
            module = nn.RandomPerspective(
                self.distortion_scale, p=1, generator=generator, origin="corner"
            )
            params[device] = module.draw(torch.empty(0, *params["size"], device=device))
        draw = params[device]
        if isinstance(inpt, tv_tensors.BoundingBoxes):
            return self._boxes(inpt, draw)
        if isinstance(inpt, tv_tensors.KeyPoints):
            moved, _ = draw.points(inpt.as_subclass(Tensor).reshape(-1, 2))
            return tv_tensors.wrap(_as_given(moved, inpt), like=inpt)
        if isinstance(inpt, PIL.Image.Image):
            return self._picture(inpt, draw)
        if type(inpt) is not Tensor and not isinstance(
            inpt, (tv_tensors.Image, tv_tensors.Video, tv_tensors.Mask)
        ):
            return inpt
        moved = self._pixels(
            inpt.as_subclass(Tensor), inpt, draw, isinstance(inpt, tv_tensors.Mask)
        )
        return moved if type(inpt) is Tensor else tv_tensors.wrap(moved, like=inpt)

    def _pixels(self, pixels: Tensor, given: Any, draw: nn.Draw, are_labels: bool) -> Tensor:
        fill = self.fill
        if isinstance(fill, dict):
            own = PIL.Image.Image if isinstance(given, PIL.Image.Image) else type(given)
            kinds = [kind for kind in (own, "others") if kind in fill]
            if not kinds:
                raise ValueError(
                    f'fill has no entry for {type(given).__name__}; add one, or "others"'
                )
            fill = fill[kinds[0]]
        mode: Mode = "nearest" if are_labels else self._mode()
        planes = pixels if pixels.ndim == 3 else pixels.reshape(-1, *pixels.shape[-2:])
        if isinstance(fill, (list, tuple)) and len(fill) > 1 and pixels.ndim > 3:
            fill = list(fill) * (len(planes) // pixels.shape[-3])
        return draw.image(planes, mode=mode, fill=0 if fill is None else fill).view(pixels.shape)

    def _picture(self, picture: PIL.Image.Image, draw: nn.Draw) -> PIL.Image.Image:
        pixels = v2.functional.pil_to_tensor(picture)
        moved = self._pixels(pixels, picture, draw, picture.mode in ("1", "P", "I"))
        if picture.mode == "1":
            return PIL.Image.fromarray(moved[0].numpy())
        result = picture.copy()  # with its palette
        result.frombytes(moved.permute(1, 2, 0).numpy().tobytes())
        return result

    def _boxes(self, boxes: Any, draw: nn.Draw) -> Tensor:
        formats, convert = tv_tensors.BoundingBoxFormat, v2.functional.convert_bounding_box_format
        turned = tv_tensors.is_rotated_bounding_format(boxes.format)
        corners = formats.XYXYXYXY if turned else formats.XYXY
        given = boxes.as_subclass(Tensor)
        rows = convert(
            given.to(torch.promote_types(given.dtype, torch.float32)), boxes.format, corners
        )
        if turned:
            moved = _rectangles_round(draw.quads(rows.view(-1, 4, 2))[0]).flatten(1)
        else:
            moved = draw.boxes(rows)[0]
        moved = v2.functional.clamp_bounding_boxes(
            moved, corners, boxes.canvas_size, boxes.clamping_mode
        )
        return tv_tensors.wrap(_as_given(convert(moved, corners, boxes.format), given), like=boxes)
