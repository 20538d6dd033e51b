"""Halves the time of Triton's interpreter.

It patches its language for each launch, and then again for each function that the kernel calls.
Ours see the same language as their kernel, so for them that has no effect.
"""

from triton.runtime.interpreter import InterpretedFunction

_call = InterpretedFunction.__call__


def speed_up():
    def call(self, *args, **named):
        ours = self.fn.__module__.startswith("torchpersp")
        return self.rewrite()(*args, **named) if ours else _call(self, *args, **named)

    InterpretedFunction.__call__ = call
