"""A module's `fill`, which may be a tensor."""

from typing import Any

from torch import Tensor, nn


class WithFills(nn.Module):
    """A tensor fill moves with the module and is saved with it; a parameter also learns."""

    _fill_names: tuple[str, ...] = ("fill",)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self._fill_names and name in {*vars(self), *self._buffers, *self._parameters}:
            delattr(self, name)
        if (
            name in self._fill_names
            and isinstance(value, Tensor)
            and not isinstance(value, nn.Parameter)
        ):
            self.register_buffer(name, value)
        else:
            super().__setattr__(name, value)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        for name in self._fill_names:  # up to version 1.2, a tensor was a plain attribute
            if name in vars(self):
                setattr(self, name, vars(self)[name])

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        for name in self._fill_names:  # and so their states lack it
            if isinstance(fill := getattr(self, name), Tensor):
                state.setdefault(prefix + name, fill)
        super()._load_from_state_dict(state, prefix, *rest)
