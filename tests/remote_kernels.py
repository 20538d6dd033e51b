"""Redirects the C++ backend's calls to backends/runner.cpp, started by a given command."""

import ctypes
import shlex
import struct
import subprocess
from functools import partial

import torch

from torchpersp.backends.steps import specs_in
from torchpersp.base.specs import Spec


def extent(tensor):
    last = sum((side - 1) * stride for side, stride in zip(tensor.shape, tensor.stride()))
    return (last + 1) * tensor.element_size() if tensor.numel() else 0


def encoded(value, addresses=None):
    if isinstance(value, Spec):
        data = ctypes.string_at(addresses[value], extent(value))
        dtype = str(value.dtype).removeprefix("torch.")
        return b"".join(map(encoded, (value.ndim, dtype, *value.shape, *value.stride(), data)))
    if isinstance(value, (str, bytes)):
        return encoded(len(value)) + (value.encode() if isinstance(value, str) else value)
    if isinstance(value, (list, tuple)):
        return b"".join(map(encoded, (len(value), *value)))
    return struct.pack("d" if isinstance(value, float) else "q", value)


def redirect(kernels, command):
    runner = subprocess.Popen(shlex.split(command), stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    sets, *jobs = (part.split() for part in runner.stdout.readline().decode().split(";"))
    assert sets, f"{command} did not start"
    chosen = [sets[-1]]

    def prepare(name, fields, *tuples, **keywords):
        given = {key: value for t in tuples for key, value in t._asdict().items()} | keywords
        values = [given.get(field) for field in fields]
        specs = specs_in(*values)

        def run(*tensors):
            addresses = {spec: tensor.data_ptr() for spec, tensor in zip(specs, tensors)}
            call(name, values, addresses)

        return run, specs

    def call(name, values, addresses):
        message = [name, sets.index(chosen[-1]), torch.get_num_threads()]
        for value in values:
            message += [False] if value is None else [True, value]
        runner.stdin.write(b"".join(encoded(part, addresses) for part in message))
        runner.stdin.flush()
        assert runner.stdout.read(1), "the runner died; its report is on standard error"
        for spec in specs_in(*values):
            ctypes.memmove(addresses[spec], runner.stdout.read(extent(spec)), extent(spec))

    for name, *fields in jobs:
        setattr(kernels, name, partial(prepare, name, fields))
    kernels.instruction_sets = lambda: sets
    kernels.instruction_set = lambda: chosen[-1]
    kernels.use_instruction_set = chosen.append
