"""One draw of a random perspective, which moves images and their labels alike."""

import copy
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Literal, cast, overload

import numpy as np
import torch
from torch import Tensor

from ..arguments.conversion import TensorLike, as_geometry, check_rows, check_vertices
from ..arguments.mistakes import IF_MEANT, looks_for_mistakes
from ..arguments.validation import enforce, or_else
from ..backends import operators
from ..base.batches import Shape, broadcast, from_items
from ..base.constants import LABEL_SLACK
from ..base.shapes import unit_corners
from ..base.small_tensors import constant
from ..base.tracing import is_free_to_read
from ..geometry.matrices import solve
from ..geometry.points import transform_points
from ..geometry.vertices import outline_like
from ..imaging.checks import check_image, check_is_tensor
from ..imaging.options import Fill, Mode, Options
from ..imaging.resampling import resample
from . import torchvision_types as tv

Origin = Literal["centre", "corner"]
Moved = tuple[Tensor, Tensor]
Ragged = tuple[list[Tensor], list[Tensor]]
# By dimension: where each corner's coordinates stand in a box.
_BOX_CORNERS = {
    d: tuple(tuple(a + d * far for a, far in enumerate(c)) for c in unit_corners(2**d, d))
    for d in (2, 3)
}


class Draw:
    """What `RandomPerspective.draw` returns: a map for each image of a batch.

    Labels are tensors with the images' batch shape, or none. For one batch dimension they may be a
    list with a tensor for each image, of any lengths; the results are then lists too. Points, boxes
    and quads come back with `visible`: whether any of each that was in the image is in the output.

    If the module has ``dims=3``, images and masks have D before H, and points have a z.
    """

    def __init__(
        self,
        quads: tuple[Tensor, Tensor],
        matrices: Tensor,
        batch: Shape,
        sizes: tuple[Shape, Shape],
        options: Options,
        mask_fill: Fill,
        origin: Origin,
    ) -> None:
        # Both have one axis of items. The matrices go from the output's pixels to the image's.
        self._quads, self._matrices = quads, matrices
        self._batch, (self._extent, self._size) = batch, sizes
        self._options, self._mask_fill = options, mask_fill
        self._shift = 0.5 if origin == "corner" else 0.0

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if maps := vars(self).pop("_maps", None):  # as versions 1.1 and 1.2 pickled it
            self._matrices, self._batch = maps.items, maps.batch

    @property
    def _d(self) -> int:
        return len(self._size)

    @property
    def matrix(self) -> Tensor:
        """``(..., d + 1, d + 1)``, from the input's pixels to the output's, centres at integers.

        That is so whatever `origin` is, as `warp_perspective` needs. For ``origin="corner"``, a
        point goes to ``transform_points(matrix, point - 0.5) + 0.5``.
        """
        return from_items(solve(*self._quads, "ignore", ("src", "dst"))[0], self._batch)

    def image(self, image: Tensor, *, mode: Mode | None = None, fill: Fill | None = None) -> Tensor:
        """Move images ``(..., C, H, W)``, by default with the module's `mode` and `fill`."""
        check_is_tensor("image", image)
        if tv.kind_of(image) == "Mask":
            return self.mask(image)
        plain, own = tv.plain("image", image), self._options
        check_image("image", plain, self._d)
        self._check_size("image", plain, plain)
        options = own._replace(mode=mode or own.mode, fill=own.fill if fill is None else fill)
        return tv.like(image, self._resampled(plain, options))

    @overload
    def mask(self, masks: Tensor) -> Tensor: ...

    @overload
    def mask(self, masks: Sequence[Tensor]) -> list[Tensor]: ...

    def mask(self, masks: Tensor | Sequence[Tensor]) -> Tensor | list[Tensor]:
        """Move masks ``(..., M, H, W)`` or ``(..., H, W)`` of any dtype, without blending them."""
        if isinstance(masks, Sequence):
            self._check_one_each("masks", masks)
            return [self._of_image(n).mask(own) for n, own in enumerate(masks)]
        check_is_tensor("masks", masks)
        plain, flat = tv.plain("masks", masks), masks.ndim == len(self._batch) + self._d
        layered = plain.unsqueeze(-self._d - 1) if flat else plain
        self._check_size("masks", layered, masks)
        options = self._options._replace(
            mode="nearest", fill=self._mask_fill, antialias=False, fill_name="mask_fill"
        )
        moved = self._resampled(layered, options)
        return tv.like(masks, moved.squeeze(-self._d - 1) if flat else moved)

    @overload
    def points(self, points: Tensor | np.ndarray) -> Moved: ...
    @overload
    def points(self, points: Sequence[TensorLike]) -> Ragged: ...
    def points(self, points: TensorLike) -> Moved | Ragged:
        """Move points ``(..., N, d)``, as x, y and maybe z."""
        return self._each("points", points, (self._d,), self._points)

    @overload
    def boxes(self, boxes: Tensor | np.ndarray) -> Moved: ...
    @overload
    def boxes(self, boxes: Sequence[TensorLike]) -> Ragged: ...
    def boxes(self, boxes: TensorLike) -> Moved | Ragged:
        """Move boxes ``(..., N, 4)``, as x0, y0, x1, y1; in volumes, x0, y0, z0, x1, y1, z1.

        Each becomes the box round its moved corners, which may overhang the output. If it
        reaches the horizon, it becomes the box round its visible part.
        """
        return self._each("boxes", boxes, (2 * self._d,), self._boxes)

    @overload
    def quads(self, quads: Tensor | np.ndarray) -> Moved: ...
    @overload
    def quads(self, quads: Sequence[TensorLike]) -> Ragged: ...
    def quads(self, quads: TensorLike) -> Moved | Ragged:
        """Move quads ``(..., N, 4, 2)``. One that reaches the horizon counts as not visible."""
        if self._d == 3:
            raise ValueError(
                "quads are for images; in a volume, pass the cuboids' vertices to points, as "
                "cuboids.flatten(-3, -2)"
            )
        return self._each("quads", quads, (4, 2), self._moved_quads)

    def _check_one_each(self, name: str, labels: TensorLike) -> None:
        if (len(labels),) != tuple(self._batch):
            raise ValueError(
                f"{name} is a list for {len(labels)} images, but their batch shape is "
                f"{tuple(self._batch)}"
            )

    def _of_image(self, n: int) -> "Draw":
        one, (src, dst) = copy.copy(self), self._quads
        one._quads = src[n : n + 1], dst[n : n + 1]
        one._matrices, one._batch = self._matrices[n : n + 1], ()
        return one

    def _check_size(self, name: str, data: Tensor, given: Tensor) -> None:
        d, wanted = self._d, (self._batch, self._extent)
        if data.ndim <= d or (data.shape[: -d - 1], data.shape[-d:]) != wanted:
            raise ValueError(
                f"{name} must have the image's batch shape and size, {tuple(self._batch)} and "
                f"{tuple(self._extent)}, but has shape {tuple(given.shape)}"
            )

    def _resampled(self, data: Tensor, options: Options) -> Tensor:
        if options.mode == "bicubic" and self._size != self._extent:
            options = options._replace(sharp_edge=True)
        matrix = from_items(self._matrices, self._batch)
        return cast(Tensor, resample(data, matrix, None, "image", self._size, options))

    def _each(
        self, name: str, labels: TensorLike, row: Shape, move: Callable[[Tensor, Tensor], Moved]
    ) -> Moved | Ragged:
        def ready(own: TensorLike, matrix: Tensor) -> tuple[Tensor, Tensor]:
            matrix, own = as_geometry(image=matrix, **{name: tv.plain(name, own)})
            own = own.view(0, *row) if own.shape == (0,) else own
            if len(row) == 1:
                check_rows(name, own, row[0])
            elif check_vertices(name, own, "quad") and own.ndim < 3:
                raise ValueError(
                    "quads must have shape (..., N, 4, 2); for a single one, pass quads[None]"
                )
            broadcast(image=matrix.shape[:-2], **{name: own.shape[: -1 - len(row)]})
            return matrix, own

        if not _is_ragged(labels, len(row)):
            return move(*ready(labels, self.matrix))
        self._check_one_each(name, labels)
        matrices, parts = zip(*(ready(own, matrix) for own, matrix in zip(labels, self.matrix)))
        moved, visible = move(
            torch.stack(matrices), torch.nn.utils.rnn.pad_sequence(list(parts), True)
        )
        return tuple([row[: len(part)] for row, part in zip(t, parts)] for t in (moved, visible))  # type: ignore[return-value]

    def _mapped(self, matrix: Tensor, points: Tensor) -> Moved:
        """And whether each is in front of the horizon."""
        moved, ahead = transform_points(
            matrix, points - self._shift if self._shift else points, return_mask=True
        )
        return moved + self._shift if self._shift else moved, ahead

    def _points(self, matrix: Tensor, points: Tensor) -> Moved:
        moved, visible = self._mapped(matrix, points)
        for own, size in ((points, self._extent), (moved, self._size)):
            frame = outline_like(size, own) + self._shift
            low, high = frame[0], frame[-2]
            visible = visible & ((own >= low - LABEL_SLACK) & (own <= high + LABEL_SLACK)).all(-1)
        return moved, visible

    def _visible_part(self, matrix: Tensor, quads: Tensor) -> Moved:
        """The box round it in the output, and whether there is any."""
        batch = broadcast(image=matrix.shape[:-2], labels=quads.shape[:-3])
        placing = {"extent": self._extent, "size": self._size, "shift": self._shift}
        visible = operators.visible.prepare(batch, (2, 3), **placing)
        boxes, shown = visible.run(matrix.detach(), quads.detach())
        return boxes, shown

    def _corners(self, matrix: Tensor, quads: Tensor) -> Moved:
        moved, ahead = self._mapped(matrix, quads.flatten(-3, -2))
        rows = quads.shape[-3:-1]
        return moved.unflatten(-2, rows), ahead.unflatten(-1, rows).all(-1)

    def _moved_quads(self, matrix: Tensor, quads: Tensor) -> Moved:
        moved, ahead = self._corners(matrix, quads)
        return moved, ahead & self._visible_part(matrix, quads)[1]

    def _boxes(self, matrix: Tensor, boxes: Tensor, judged: bool = True) -> Moved:
        d = self._d
        if looks_for_mistakes():
            message = (
                f"boxes must be {'x0, y0, x1, y1' if d == 2 else 'x0, y0, z0, x1, y1, z1'}, but "
                "boxes{} ends before it starts. If they are like COCO's x, y, width, height, add "
                f"boxes[..., :{d}] to boxes[..., {d}:] first. {IF_MEANT}"
            )
            ordered = enforce(~(boxes[..., d:] < boxes[..., :d]).any(-1), message, True)
            boxes = or_else(ordered, boxes, torch.nan, rank=1)
        quads = boxes[..., constant(_BOX_CORNERS[d], torch.int64, boxes.device)]
        moved, ahead = self._corners(matrix, quads)
        whole = torch.cat([moved.amin(-2), moved.amax(-2)], -1)
        if not judged and is_free_to_read(ahead) and ahead.all():
            return whole, ahead
        part, visible = self._visible_part(matrix, quads)
        return whole.where((ahead | boxes.isnan().any(-1))[..., None], part), visible

    def _without_visibility(
        self, points: TensorLike | None, boxes: TensorLike | None
    ) -> list[Tensor | None]:
        """For `apply_to`, which takes a list of tensors as one stacked tensor."""
        moves = (
            ("points", points, self._d, self._mapped),
            ("boxes", boxes, 2 * self._d, partial(self._boxes, judged=False)),
        )
        results: list[Tensor | None] = []
        for name, labels, width, move in moves:
            if isinstance(labels, (list, tuple)):
                if _is_ragged(labels, 1) and len({len(own) for own in labels}) > 1:
                    raise ValueError(
                        f"the images have different numbers of {name}, which apply_to cannot "
                        f"stack; call draw(image), and then its .image() and .{name}()"
                    )
                labels = as_geometry(image=self._quads[0], **{name: labels})[1]
            results.append(
                None
                if labels is None
                else cast(Tensor, self._each(name, labels, (width,), move)[0])
            )
        return results


def _is_ragged(labels: TensorLike, rank: int) -> bool:
    """Whether it is a list with an entry for each image, and not the rows of one tensor."""
    depth, first = 0, labels
    while isinstance(first, (list, tuple)):
        if not first:
            return depth > 0
        depth, first = depth + 1, first[0]
    return depth > 0 and (
        depth + getattr(first, "ndim", 0) > rank + 1 or getattr(first, "shape", None) == (0,)
    )
