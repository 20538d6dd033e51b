"""A function's programs for one signature, and the one node that they make in autograd's graph."""

from collections.abc import Callable, Sequence
from itertools import compress
from typing import Any

import torch
from torch import Tensor
from torch.autograd import Function
from torch.autograd.graph import saved_tensors_hooks
from torch.compiler import is_compiling

from ...base.program import Run
from ...base.recorder import Recorder, stand_in
from ...base.small_tensors import may_be_in_cuda_graph
from ...base.tracing import (
    direct_apply,
    in_memory,
    is_batched,
    observed_gradients,
    plain_settings,
    recording_gradients,
)
from ..selection import forcing
from .signature import HOLE, emptied, filled

Gradients = Sequence[Tensor | None]
_MOST_BACKWARDS = 16  # in a plan: one for each layout of the gradient


class _Recording:
    """One call by the general path, on stand-ins for its tensors."""

    def __init__(self, plan: "Plan", tensors: Sequence[Tensor]) -> None:
        self.recorder = recorder = Recorder()
        self.inputs = [stand_in(t).requires_grad_(n) for t, n in zip(tensors, plan.wanted)]
        recorder.begin([], self.inputs)
        saved: dict[str, None] = {}  # the buffers that autograd keeps, in order

        def note(tensor: Tensor) -> Tensor:
            if buffer := recorder.buffer_of(tensor):
                saved[buffer.name] = None
            return tensor.detach()

        with saved_tensors_hooks(note, lambda tensor: tensor), recorder:
            result = plan.call(self.inputs)
        self.form, self.outputs = emptied(result)
        for buffer, output in zip(map(recorder.buffer_of, self.outputs), self.outputs):
            if buffer is None or buffer.name in saved or not recorder.is_own(output):
                recorder.refusal = "a result is not the caller's alone"
        program = recorder.program
        self.unsaved = [n for n, name in enumerate(program.parameters) if name not in saved]
        kept = [name for name in saved if name not in program.parameters]
        self.source = program.source([*map(recorder.text_of, self.outputs), *kept])
        self.known = program.parameters + kept

    def pull_back(
        self, grads: Sequence[Tensor], present: Sequence[bool]
    ) -> tuple[Gradients, Run | None]:
        """The inputs' gradients, and a program for them. `present` says whose `grads` are."""
        recorder, given = self.recorder, [stand_in(g) for g in grads]
        outputs = list(compress(_wanted(self.outputs), present))
        recorder.begin(self.known, given)
        with recorder:
            found = iter(observed_gradients(outputs, _wanted(self.inputs), given))
        results = [next(found) if t.requires_grad else None for t in self.inputs]
        source = recorder.program.source([*map(recorder.text_of, results)])
        if any(t is not None and recorder.buffer_of(t) is None for t in results):
            recorder.refusal = "a gradient is a constant"
        return results, None if recorder.refusal else recorder.program.compiled(source)


def _wanted(tensors: Sequence[Tensor]) -> list[Tensor]:
    return [t for t in tensors if t.requires_grad]


class Plan:
    """`forward` is None until it has been recorded, and whenever the plan proves to be no use."""

    def __init__(self, function: Callable[..., Any], arguments: Any, backend: str | None) -> None:
        self.function, self.backend = function, backend
        self.arguments, tensors = emptied(arguments)
        self.wanted = [t.requires_grad for t in tensors]
        self.forward: Run | None = None
        self.backwards: dict[Any, Run] = {}  # by the layouts of the inputs and the gradients

    def call(self, tensors: Sequence[Tensor]) -> Any:
        args, named = filled(self.arguments, tensors)
        return self.function(*args, **named)

    def record(self, tensors: Sequence[Tensor]) -> Any:
        """Makes the call, and the plan."""
        recording = _Recording(self, tensors)
        recorder, outputs = recording.recorder, recording.outputs
        self.form, self.source, self.unsaved = recording.form, recording.source, recording.unsaved
        self.count, self.tracked = len(outputs), [t.requires_grad for t in outputs]
        self.has_node = any(self.tracked)
        made = [t.detach() for t in outputs]
        if recorder.refusal is None and recorder.launches:
            self.forward = recorder.program.compiled(self.source)
        elif self.has_node:  # the recording's graph may hold them, and would not see them changed
            made = [t.clone() for t in made]
        return self.result(made, tensors, recording)

    def result(
        self, made: Sequence[Tensor], tensors: Sequence[Tensor], recording: _Recording | None = None
    ) -> Any:
        """From what `forward` made of the tensors: the outputs, and then what autograd keeps."""
        if not self.has_node:
            return made[0] if self.form is HOLE else filled(self.form, made)
        if self.unsaved:  # the user is free to change these, and the node may need them again
            tensors = [t.clone() if n in self.unsaved else t for n, t in enumerate(tensors)]
        tracked = _apply((self, made, recording), *tensors)
        if self.form is HOLE:
            return tracked[0]
        remaining = iter(tracked)
        return filled(self.form, (next(remaining) if n else t for t, n in zip(made, self.tracked)))

    def gradients(self, ctx: Any, grads: Gradients) -> Gradients:
        saved = ctx.saved_tensors
        inputs = saved[: len(self.wanted)]
        if is_compiling() or plain_settings() is None or may_be_in_cuda_graph():
            return self._by_general_path(inputs, grads)
        given = [in_memory(grad) for grad in grads if grad is not None]
        is_plain = all(type(grad) is Tensor and not is_batched(grad) for grad in given)
        if torch.is_grad_enabled() or not given or not is_plain:
            return self._by_general_path(inputs, grads)
        present = [grad is not None for grad in grads]
        # The inputs too: assigning to `.data` changes a tensor without autograd's knowledge.
        layouts = [(t.shape, t.stride(), t.dtype, t.device) for t in (*inputs, *given)]
        key = torch.are_deterministic_algorithms_enabled(), *present, *layouts
        backward = None if ctx.was_recorded else self.backwards.get(key)
        if backward is not None and (found := backward(*saved, *given)) is not None:
            return found
        recording, ctx.recording = ctx.recording, None
        if recording is None:
            with recording_gradients(), forcing(self.backend):
                recording = _Recording(self, inputs)
        results, backward = recording.pull_back(given, present)
        if (
            backward is None
            or recording.source != self.source
            or len(self.backwards) >= _MOST_BACKWARDS
        ):
            self.forward = None
        else:
            self.backwards[key] = backward
        return results

    def _by_general_path(self, inputs: Sequence[Tensor], grads: Gradients) -> Gradients:
        """Differentiable again, in grad mode."""
        again = torch.is_grad_enabled()
        if all(grad is None for grad in grads):
            return [None] * len(inputs)
        with recording_gradients(), forcing(self.backend):
            # An alias for each input keeps them apart when one was computed from the other.
            aliases = [t.view_as(t) if n else t.detach() for t, n in zip(inputs, self.wanted)]
            tracked = compress(emptied(self.call(aliases))[1], self.tracked)
            outputs, given = zip(*(pair for pair in zip(tracked, grads) if pair[1] is not None))
            found = torch.autograd.grad(
                outputs, _wanted(aliases), given, create_graph=again, allow_unused=True
            )
        remaining = iter(found)
        return [next(remaining) if wanted else None for wanted in self.wanted]


class _Planned(Function):
    @staticmethod
    def forward(ctx: Any, call: Any, *tensors: Tensor) -> tuple[Tensor, ...]:
        plan, made, recording = call
        ctx.plan, ctx.recording, ctx.was_recorded = plan, recording, recording is not None
        ctx.save_for_backward(*tensors, *made[plan.count :])
        if plan.count == 1:
            return (made[0],)
        ctx.set_materialize_grads(False)
        return tuple(compress(made, plan.tracked))

    @staticmethod
    def backward(ctx: Any, *grads: Tensor | None) -> tuple[Tensor | None, ...]:
        return None, *ctx.plan.gradients(ctx, grads)


_apply: Callable[..., Any] = direct_apply(_Planned)
