"""Modules that hold vertices."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, SupportsFloat

import torch
from torch import Tensor, nn

from ..arguments.conversion import TensorLike, as_geometry, check_vertices, leaves
from ..arguments.precision import as_exact
from ..arguments.sizes import Size
from ..arguments.validation import enforce
from ..base.motions import MOTIONS, Motion
from ..base.tracing import can_read
from ..geometry.vertices import is_valid
from ..learning.constraints import Constraints, as_constraints

PLAIN_FORMAT, CONSTRAINED_FORMAT = 1, 2  # the second has one more buffer, `constraints`


def _as_numbers(constraints: Constraints) -> list[float]:
    """The motion's number, d, the size or zeros, and 1 for each pinned corner."""
    flags = [k in constraints.pinned for k in range(constraints.count)]
    size = constraints.within or (0,) * constraints.d
    return [MOTIONS.index(constraints.motion), constraints.d, *size, *flags]


def _in_words(numbers: Iterable[SupportsFloat] | None) -> str:
    motion, d, *rest = [0, 0] if numbers is None else [round(float(n)) for n in numbers]
    size, pinned = tuple(rest[:d]), [k for k, flag in enumerate(rest[d:]) if flag]
    return (
        f"motion={MOTIONS[motion]!r}, pinned={pinned or None}, within={size if any(size) else None}"
    )


def as_kept(**named: TensorLike) -> tuple[list[Tensor], torch.device]:
    """Vertices for a module, and their device. Lists are checked on the CPU, even for "meta"."""
    given: dict[str, Any] = named
    device = as_geometry(**given)[0].device
    if any(isinstance(leaf, Tensor) for leaf in leaves(list(named.values()))):
        kept, rounding = as_exact(**given)
    else:
        with torch.device("cpu"):
            kept, rounding = as_exact(**given)
    rounded = [rounding.points(v) if v.ndim > 1 else v for v in kept]
    is_spoiled = any(vertices.dtype == torch.float64 for vertices in rounded)
    kept = kept if is_spoiled else rounded
    return [vertices.float() for vertices in kept] if device.type == "mps" else kept, device


class FixedVertices(nn.Module):
    """Vertices that move with the model and are saved with it, but do not learn."""

    base: Tensor
    format_version: Tensor

    def __init__(self, vertices: TensorLike, name: str) -> None:
        super().__init__()
        ((base,), device) = as_kept(**{name: vertices})
        self._check(name, base)
        self._remember(base)
        base = base.detach().to(device, copy=True, memory_format=torch.contiguous_format)
        self.register_buffer("base", base)
        self.register_buffer("format_version", torch.tensor(PLAIN_FORMAT, device=base.device))

    def _check(self, name: str, base: Tensor) -> None:
        check_vertices(name, base)
        enforce(is_valid(base), "", False, **{name: base})

    def _description(self) -> dict[str, Tensor]:
        """The buffers that say what the others mean."""
        return {"format_version": torch.tensor(PLAIN_FORMAT, device="cpu")}

    def _remember(self, base: Tensor) -> None:
        """Not as a buffer, which `to_empty` would wipe."""
        self._initial = base.detach().to("cpu", copy=True) if can_read(base) else None

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_initial" not in state:
            self._remember(self.base)

    def reset_parameters(self) -> None:
        """Go back to the vertices that the module was made with, as after ``to_empty``."""
        if self._initial is None:
            raise RuntimeError(
                "this module was made from a meta tensor, so its initial vertices are unknown; "
                "make it from a list or a tensor on the CPU, or load a state_dict"
            )
        with torch.no_grad():
            self.base.copy_(self._initial)
            for name, value in self._description().items():
                self.get_buffer(name).copy_(value)
            for parameter in self.parameters():
                parameter.zero_()

    def forward(self) -> Tensor:
        return self.base.clone()

    def extra_repr(self) -> str:
        return f"shape={tuple(self.base.shape)}"

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        def at_least_float32(tensor: Tensor) -> Tensor:
            # Half precision cannot tell pixel 2048 from 2049, so follow the move but not the cast.
            try:
                moved = fn(tensor)
            except TypeError:  # Apple's GPUs have no float64
                moved = fn(tensor.float())
            if moved.is_floating_point() and moved.element_size() < 4:
                return tensor.to(
                    moved.device, torch.float32 if tensor.is_floating_point() else None
                )
            return moved

        return super()._apply(at_least_float32, recurse)

    def _loadable(self, name: str, base: Tensor) -> Tensor:
        self._check(name, base)
        return base

    def _check_description(self, state_dict: dict[str, Any], prefix: str) -> None:
        version, theirs = (
            state_dict.get(prefix + key) for key in ("format_version", "constraints")
        )
        known = PLAIN_FORMAT if theirs is None else CONSTRAINED_FORMAT
        if version is not None and can_read(version) and round(float(version)) > known:
            raise RuntimeError(
                f"{prefix}format_version is {round(float(version))}, but this torchpersp reads "
                f"such a state in version {known}; upgrade torchpersp to load it"
            )
        ours = self._description().get("constraints")
        if (
            version is None
            or prefix + "params" not in state_dict
            or (theirs is not None and not can_read(theirs))
        ):
            return  # such a state does not say what it was saved with
        rounded = ours if ours is None or theirs is None else ours.to(theirs.dtype)
        if (saved := _in_words(theirs)) != _in_words(rounded):
            raise RuntimeError(
                f"{prefix}params was saved with {saved}, and would mean other vertices with "
                f"{_in_words(ours)}; make the module with the options that it was saved with"
            )

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        self._check_description(state_dict, prefix)
        # Averaging states leaves these near their values, or truncates a version to 0.
        exact = {prefix + name: value for name, value in self._description().items()}
        state_dict = state_dict | {
            k: v.to(state_dict[k].device) for k, v in exact.items() if k in state_dict
        }
        base = state_dict.get(prefix + "base")
        if isinstance(base, Tensor) and can_read(base) and base.shape == self.base.shape:
            (base,) = as_geometry(base=base)
            state_dict[prefix + "base"] = self._loadable(prefix.replace(" ", "_") + "base", base)
            if self._initial is None:
                self._remember(base)
        super()._load_from_state_dict(state_dict, prefix, *rest)


class LearnableVertices(FixedVertices):
    """Vertices that stay valid whatever the optimiser does. Calling the module returns them.

    Its one parameter, `params`, starts at zero. It has no unit, so one learning rate serves shapes
    of any size: with Adam, start from 0.01. By default it is that of `decode_vertices`.

    Its state has these keys; a map has them under ``source.`` and ``destination.``.

    | Key | Holds |
    |---|---|
    | `base` | The initial vertices |
    | `params` | The parameters, if the vertices learn |
    | `format_version` | 1; or 2, with constraints |
    | `constraints` | In version 2: the motion, d, `within`, and whether each corner is pinned |

    Averages of states from one run load too. A state is refused if it is from a newer format, if
    its `base` is invalid, or if it was saved under other constraints. After ``to_empty``, load a
    state, or call `reset_parameters` unless the module was made from a meta tensor.

    A parameter that would take a vertex out of `within` is mirrored back, so a start that touches
    the edge still learns. A cuboid, or a narrower motion than perspective, is stretched and sheared
    before it is turned, and must fit `within` at each of those stages. Except with Triton, those
    cases, and pinning in them, take a few dozen tensor operations a parameter.

    Args:
        initial: quads, cuboids or hypercuboids, with any batch shape. They are copied. Lists give
            float64; a cast to half precision, or a move to an Apple GPU, leaves it in float32.
        motion: the kind of map that takes `initial` to the vertices: ``"perspective"``,
            ``"affine"``, ``"similarity"``, ``"rigid"`` or ``"translation"``.
        pinned: the numbers of the corners that never move.
        within: the size of an image or volume whose outline the vertices never leave.

    Example:
        >>> corners = tp.nn.LearnableVertices(tp.outline((2, 3)))
        >>> torch.equal(corners(), tp.outline((2, 3)))
        True
    """

    def __init__(
        self,
        initial: TensorLike,
        *,
        motion: Motion = "perspective",
        pinned: Sequence[int] | Tensor | None = None,
        within: Size | None = None,
    ) -> None:
        super().__init__(initial, "initial")
        self._constraints = as_constraints(
            "initial", self.base if self._initial is None else self._initial, motion, pinned, within
        )
        for name, value in self._description().items():
            self.register_buffer(name, value.to(self.base.device))
        count = self._constraints.parameter_count()
        self.params = nn.Parameter(self.base.new_zeros((*self.base.shape[:-2], count)))

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        # As a plain tuple, so that a pickle names no internal class.
        self._constraints = Constraints(*state.get("_constraints", self.base.shape[-2:]))

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_constraints": tuple(self._constraints)}

    def _description(self) -> dict[str, Tensor]:
        if self._constraints.is_default():
            return super()._description()
        version = torch.tensor(CONSTRAINED_FORMAT, device="cpu")
        numbers = torch.tensor(_as_numbers(self._constraints), dtype=torch.float32, device="cpu")
        return {"format_version": version, "constraints": numbers}

    def forward(self) -> Tensor:
        base = self.base
        if torch.distributed.is_available() and torch.distributed.is_initialized():
            # DistributedDataParallel rewrites each buffer on every call, and autograd would take
            # that for a change to what an earlier call had saved.
            base = base.clone()
        # Mixed precision may hand over half-precision parameters without casting the module.
        return self._constraints.vertices(*as_geometry(params=self.params, base=base))

    def _loadable(self, name: str, base: Tensor) -> Tensor:
        base = self._constraints.rounded_inside(super()._loadable(name, base))
        self._constraints.check_start(name, base)
        return base

    def extra_repr(self) -> str:
        if self._constraints.is_default():
            return super().extra_repr()
        # An export may print the module while tensors cannot be read, so this uses no tensor.
        return f"{super().extra_repr()}, {_in_words(_as_numbers(self._constraints))}"
