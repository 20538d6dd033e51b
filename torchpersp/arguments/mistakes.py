"""Input that is nearly always a mistake, and the way to say that it is meant."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from torch.compiler import is_compiling

from ..base.tracing import node_in_backward

IF_MEANT = "If it is meant as it is, make the call inside `with tp.as_given():`"


class _State(threading.local):
    def __init__(self) -> None:
        self.as_given = False


_state = _State()


@contextmanager
def as_given() -> Iterator[None]:
    """Inside the block, take this thread's input as it is, even where it looks like a mistake.

    These are otherwise refused: an image whose shape looks like ``(H, W, C)``; boxes that end
    before they start; an `alpha` outside 0 to 1; and a mirrored view in `enclosing_canvas`.

    Example:
        >>> narrow = torch.rand(64, 20, 3)  # 64 channels, three pixels wide
        >>> with tp.as_given():
        ...     tp.rectify(narrow, tp.outline((20, 3)), (2, 2)).shape
        torch.Size([64, 2, 2])
    """
    before, _state.as_given = _state.as_given, True
    try:
        yield
    finally:
        _state.as_given = before


def looks_for_mistakes() -> bool:
    """Whether likely mistakes are refused now.

    A call that checkpointing repeats has already passed.
    """
    return not _state.as_given and (is_compiling() or node_in_backward() is None)
