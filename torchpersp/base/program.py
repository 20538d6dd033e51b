"""A recording as a Python function of straight-line code. A warp's looks like this:

    def run(t0, t1, t2):
        t3 = c0((1, 3, 3), (9, 3, 1), c1)
        t4 = c0((1,), (1,), c2)
        c3(t2.data_ptr(), t1.data_ptr(), t3.data_ptr(), t4.data_ptr())
        if t4.tolist() != c4: return None
        ...

The names in t are buffers, and those in c are functions and other constants.
"""

import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from torch import Tensor

_BUFFER = re.compile(r"\bt\d+\b")
Run = Callable[..., tuple[Tensor, ...] | None]  # None if a value was not the one recorded


class _Line(NamedTuple):
    text: str
    makes: Sequence[str]
    has_effect: bool


class Program:
    def __init__(self, parameters: Sequence[str]) -> None:
        self.parameters = list(parameters)
        self.buffers = set(parameters)
        self.lines: list[_Line] = []
        self.constants: dict[str, Any] = {}
        self._names: dict[int, str] = {}

    def constant(self, value: Any) -> str:
        name = self._names.setdefault(id(value), f"c{len(self._names)}")
        self.constants[name] = value
        return name

    def add(self, text: str, makes: Sequence[str] = (), has_effect: bool = True) -> None:
        self.buffers.update(makes)
        self.lines.append(_Line(text, makes, has_effect))

    def source(self, results: Sequence[str]) -> str:
        """Without what nothing uses. Each buffer is let go after its last use."""
        body = [f"return ({''.join(f'{result}, ' for result in results)})"]
        needed = {*_BUFFER.findall(body[0]), *self.parameters}
        for line in reversed(self.lines):
            if line.has_effect or not needed.isdisjoint(line.makes):
                if last := sorted(set(_BUFFER.findall(line.text)) - needed):
                    body.append(f"del {', '.join(last)}")
                needed.update(last)
                body.append(line.text)
        return "\n    ".join([f"def run({', '.join(self.parameters)}):", *reversed(body)])

    def compiled(self, source: str) -> Run:
        scope = dict(self.constants)
        exec(compile(source, "<torchpersp plan>", "exec"), scope)
        return scope.pop("run")
