"""Turning what users pass into tensors of one dtype and device, and checking their shapes."""

import operator
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from ..base.shapes import unit_corners
from ..base.small_tensors import constant, from_numbers
from ..base.tracing import PLAIN_TYPES

TensorLike: TypeAlias = Tensor | np.ndarray | Sequence[Any]
MaybeMasked: TypeAlias = Tensor | tuple[Tensor, Tensor]  # It is the pair if `return_mask` is true.

_REALS = (torch.float32, torch.float64)
_ARRAY_REALS = (np.dtype("f4"), np.dtype("f8"))


def leaves(value: Any) -> list[Any]:
    """The tensors and arrays in nested lists."""
    if not isinstance(value, (list, tuple)):
        return [value] if isinstance(value, (Tensor, np.ndarray)) else []
    found = []
    for part in value:
        if not isinstance(part, (int, float)):
            found += leaves(part)
    return found


def _from_arrays(name: str, value: Any, on_mps: bool, wide: bool) -> tuple[Any, bool]:
    """Convert `value` if it is or holds arrays or tensors; and say whether the user chose its
    device.

    `wide` says that another argument is float64.
    """
    if isinstance(value, Tensor):
        return value, True
    if isinstance(value, np.ndarray):
        if torch.compiler.is_compiling():
            return torch.as_tensor(value), False
        if value.dtype in _ARRAY_REALS and not on_mps:
            return torch.from_numpy(value.copy()), False
        if value.dtype.kind not in "fiub":
            raise TypeError(f"{name} must hold real numbers, not {value.dtype}")
        is_wide = value.dtype.kind == "f" and value.dtype.itemsize >= 8
        dtype = np.dtype("f4" if on_mps else "f8") if is_wide else value.dtype.newbyteorder("=")
        return torch.from_numpy(np.array(value, dtype=dtype, order="C")), False
    inside = leaves(value)
    if not inside:
        return value, False
    # Stacking keeps the gradient of a list of tensors, which torch.tensor would drop.
    tensors = [leaf for leaf in inside if isinstance(leaf, Tensor)]
    device = tensors[0].device if tensors else "cpu"
    like = torch.empty(0, dtype=torch.float64 if wide else torch.float32, device=device)
    named = {f"{name}[{i}]": part for i, part in enumerate(value)}
    parts = as_geometry(like, **named)
    if any(part.shape != parts[0].shape for part in parts):
        raise ValueError(f"the parts of {name} differ in shape")
    return torch.stack(parts), not parts[0].is_cpu


def are_ready(values: Sequence[Any], image: Tensor | None) -> bool:
    """Whether the values need no conversion by `as_geometry`."""
    first = values[0]
    if type(first) not in PLAIN_TYPES:
        return False
    dtype, device = first.dtype, first.device
    if dtype not in _REALS:
        return False
    for v in values[1:]:
        if type(v) not in PLAIN_TYPES or v.dtype != dtype or v.device != device:
            return False
    return image is None or (image.device == device and image.dtype != torch.float64)


def as_geometry(
    image: Tensor | None = None, called: str = "image", /, **named: Any
) -> list[Tensor]:
    """The named arguments as float32 or float64 tensors of one dtype, on one device.

    An `image` takes part in choosing the device, and asks for float64 if it is that itself. Errors
    give it the name `called`.
    """
    values = list(named.values())
    if are_ready(values, image):
        return values

    anchors, on_mps, wide = {}, False, False  # The anchors are the tensors that decide the device.
    for name, value in ((called, image), *named.items()):
        if isinstance(value, Tensor):
            anchors[name] = value
            on_mps, wide = on_mps or value.is_mps, wide or value.dtype == torch.float64
    has_tensors, was_wide = False, wide
    for position, name in enumerate(named):
        value, placed = _from_arrays(name, values[position], on_mps, was_wide)
        if isinstance(value, Tensor):
            if value.dtype.is_complex or value.dtype == torch.bool:
                raise TypeError(f"{name} must hold real numbers, not {value.dtype}")
            values[position], has_tensors, wide = value, True, wide or value.dtype == torch.float64
        if placed:
            anchors[name] = value
    if len(anchors) > 1:  # As in torch, a 0-d tensor on the CPU follows the others to their device.
        anchors = {name: v for name, v in anchors.items() if v.ndim or not v.is_cpu} or anchors
    device = common_device(anchors) if anchors else device_or_default(None)
    if not has_tensors and (not anchors or device.type == "cpu"):
        wide = True
    dtype = torch.float64 if wide and device.type != "mps" else torch.float32
    for position, name in enumerate(named):
        value = values[position]
        if not isinstance(value, Tensor):
            values[position] = _from_numbers(name, value, dtype, device)
        elif value.dtype != dtype or value.device != device:
            values[position] = value.to(device, dtype)
    return values


def bool_as_numbers(value: Any) -> Any:
    """Convert a bool mask to weights of 0 and 1, and leave anything else as it is."""
    if isinstance(value, Tensor) and value.dtype == torch.bool:
        return value.float()
    return value.astype("f4") if isinstance(value, np.ndarray) and value.dtype == bool else value


def _from_numbers(name: str, value: Any, dtype: torch.dtype, device: torch.device) -> Tensor:
    try:
        if isinstance(value, (int, float)):
            return torch.full((), value, dtype=dtype, device=device)
        return from_numbers(value, dtype, device)
    except (TypeError, ValueError, RuntimeError) as error:
        kind = ValueError if isinstance(value, (list, tuple)) else TypeError
        message = f"{name} must be a tensor, an array or evenly nested lists of numbers: {error}"
        raise kind(message) from None


def device_or_default(device: torch.device | str | None) -> torch.device:
    """The device, or torch's default one, with its index filled in."""
    return torch.empty(0, device=device).device


def common_device(tensors: dict[str, Tensor]) -> torch.device:
    """The one device that the named tensors are on."""
    names = list(tensors)
    for name in names[1:]:
        if tensors[name].device != tensors[names[0]].device:
            raise ValueError(
                f"{names[0]} is on device {tensors[names[0]].device} but {name} is on "
                f"{tensors[name].device}; move one of them with .to()"
            )
    return tensors[names[0]].device


def rows_of_eight(name: str) -> str:
    return f"for quads as rows of eight numbers, pass {name}.reshape(*{name}.shape[:-1], 4, 2)"


def check_vertices(name: str, vertices: Tensor, kind: str = "vertices") -> int:
    """Check the shape of a quad, cuboid or hypercuboid, and return its dimension.

    `kind` may insist on one of the three.
    """
    shape = vertices.shape
    count, d = (shape[-2], shape[-1]) if len(shape) >= 2 else (0, 0)
    is_cuboid, is_hypercuboid = count == 8 and d == 3, d >= 2 and count == d + 2
    if kind == "quad":
        fits, wanted = count == 4 and d == 2, "a quad (..., 4, 2)"
    elif kind == "cuboid":
        fits, wanted = is_cuboid, "a cuboid (..., 8, 3)"
    elif kind == "hypercuboid":
        fits, wanted = is_hypercuboid, "a hypercuboid (..., d + 2, d) with d >= 2"
    else:
        fits = is_cuboid or is_hypercuboid
        wanted = "a quad (..., 4, 2), a cuboid (..., 8, 3) or a hypercuboid (..., d + 2, d)"
    if not fits:
        hint = ""
        if shape[-3:] == (4, 1, 2):
            hint = f"; for a contour from OpenCV, pass {name}[..., 0, :]"
        elif shape[-1:] == (8,) and kind != "cuboid":
            hint = f"; {rows_of_eight(name)}"
        elif shape[-1:] == (4,) and kind != "cuboid":
            hint = "; a box of four numbers must be given as its four corners"
        raise ValueError(f"{name} must be {wanted}, but has shape {tuple(shape)}{hint}")
    return operator.index(d)  # This stops a compiler from treating the dimension as dynamic.


def check_meshes(**meshes: Tensor) -> None:
    """Check that each argument is a mesh, and that they all have the same number of cells."""
    for name, mesh in meshes.items():
        if mesh.ndim < 3 or mesh.shape[-1] != 2:
            hint = "; a quad goes to the functions without mesh in their name"
            raise ValueError(
                f"{name} must be a mesh (..., rows + 1, columns + 1, 2), but has shape "
                f"{tuple(mesh.shape)}{hint if mesh.shape[-2:] == (4, 2) else ''}"
            )
        if mesh.shape[-3] < 2 or mesh.shape[-2] < 2:
            raise ValueError(
                f"{name} has too few vertices: one cell needs 2 by 2, but it has shape "
                f"{tuple(mesh.shape)}. tp.lattice makes a mesh"
            )
    (name, first), *others = meshes.items()
    for other, mesh in others:
        if mesh.shape[-3:] != first.shape[-3:]:
            cells = [f"{m.shape[-3] - 1} by {m.shape[-2] - 1}" for m in (first, mesh)]
            raise ValueError(
                f"{name} has {cells[0]} cells and {other} has {cells[1]}, but they need the same "
                "number, since each cell of one goes to the same cell of the other"
            )


def check_matrix(name: str, matrix: Tensor) -> int:
    """Check that the matrix is square, and return the dimension of the space that it maps."""
    if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2] or matrix.shape[-1] < 2:
        raise ValueError(
            f"{name} must be square, (..., d + 1, d + 1), but has shape {tuple(matrix.shape)}"
        )
    return operator.index(matrix.shape[-1]) - 1


def as_square(matrix: Tensor) -> tuple[Tensor, int]:
    """A map's square matrix and its dimension. A 2x3 affine matrix gets its last row added."""
    if matrix.shape[-2:] == (3, 4):
        raise ValueError(
            "matrix must be square or 2x3, but is 3x4. For an affine map of space, append the row "
            "0, 0, 0, 1; for a camera's projection, plane_to_image gives the matrix of a plane"
        )
    if matrix.shape[-2:] == (2, 3):
        last = constant((0, 0, 1), matrix.dtype, matrix.device)
        matrix = torch.cat([matrix, last.expand(*matrix.shape[:-2], 1, 3)], -2)
    return matrix, check_matrix("matrix", matrix)


def check_rows(name: str, rows: Tensor, width: int) -> None:
    """Check that points or planes have the shape ``(..., N, width)``."""
    if rows.ndim < 2 or rows.shape[-1] != width:
        hint = f"; for a single one, pass {name}[None]" if rows.shape == (width,) else ""
        raise ValueError(
            f"{name} must have shape (..., N, {width}), but has shape {tuple(rows.shape)}{hint}"
        )


def check_choice(name: str, value: Any, choices: Sequence[object]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")


def unit_vertices(count: int, d: int, like: Tensor) -> Tensor:
    """The unit cube as `count` vertices. It is cached, so do not write to it."""
    return constant(unit_corners(operator.index(count), d), like.dtype, like.device)
