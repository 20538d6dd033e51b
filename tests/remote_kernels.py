"""Redirects the C++ backend's calls to backends/runner.cpp, started by a given command."""

import ctypes
import shlex
import struct
import subprocess
from functools import partial

import torch

OPERATIONS = ["solve", "solve_backward", "invert", "project", "sample"]
TYPES = [torch.uint8, torch.float16, torch.bfloat16, torch.float32, torch.float64]


def extent(tensor):
    last = sum((side - 1) * stride for side, stride in zip(tensor.shape, tensor.stride()))
    return (last + 1) * tensor.element_size() if tensor.numel() else 0


def redirect(kernels, command):
    runner = subprocess.Popen(shlex.split(command), stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    names = runner.stdout.readline().decode().split()
    assert names, f"{command} did not start"
    chosen = [names[-1]]

    def send(*numbers):
        runner.stdin.write(struct.pack(f"{len(numbers)}q", *numbers))

    def call(operation, *args):
        send(OPERATIONS.index(operation), names.index(chosen[-1]), torch.get_num_threads())
        if operation == "sample":
            send(*args[:3], *(*args[3], 1)[:3], args[4])
            args = args[5:]
        for tensor in args:
            send(0 if tensor is None else tensor.ndim)
            if tensor is not None:
                kind = TYPES.index(tensor.dtype) if tensor.dtype in TYPES else len(TYPES)
                send(kind, *tensor.shape, *tensor.stride(), extent(tensor))
                runner.stdin.write(ctypes.string_at(tensor.data_ptr(), extent(tensor)))
        runner.stdin.flush()
        result = runner.stdout.read(1)
        assert result, "the runner died; its report is on standard error"
        for tensor in args:
            if tensor is not None:
                ctypes.memmove(
                    tensor.data_ptr(), runner.stdout.read(extent(tensor)), extent(tensor)
                )
        return result == b"\1"

    for operation in OPERATIONS:
        setattr(kernels, operation, partial(call, operation))
    kernels.instruction_sets = lambda: names
    kernels.instruction_set = lambda: chosen[-1]
    kernels.use_instruction_set = chosen.append
