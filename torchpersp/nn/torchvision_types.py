"""torchvision's tensor subclasses say what they hold. This reads that without importing it."""

from typing import Any

from torch import Tensor

_CURE = "for torchvision's types and pipelines, use torchpersp.transforms.RandomPerspective"
_HOLDS = {
    "image": ("Image", "Video", "Mask"),
    "masks": ("Image", "Video", "Mask"),
    "points": ("KeyPoints",),
    "boxes": ("BoundingBoxes",),
    "quads": (),
}


def kind_of(value: Any) -> str | None:
    if type(value) is Tensor:
        return None
    classes = type(value).__mro__
    return next((c.__name__ for c in classes if c.__module__.startswith("torchvision.")), None)


def check_is_one_tensor(image: Any) -> None:
    if isinstance(image, (tuple, list, dict)) or type(image).__module__.startswith("PIL."):
        raise TypeError(
            f"image must be a tensor (..., C, H, W), not {type(image).__name__}; {_CURE}"
        )


def plain(name: str, value: Any) -> Any:
    """An argument without its subclass, unless that would be misread."""
    kind = kind_of(value)
    if kind is None:
        return value
    if kind not in (*_HOLDS[name], "TVTensor"):
        raise TypeError(f"{name} cannot be torchvision's {kind}; {_CURE}")
    if kind == "BoundingBoxes" and value.format.name != "XYXY":
        raise TypeError(
            f"boxes must be x0, y0, x1, y1, but their format is {value.format.name}; {_CURE}"
        )
    return value.as_subclass(Tensor)


def like(given: Tensor, result: Tensor) -> Tensor:
    return result.as_subclass(type(given)) if kind_of(given) else result
