"""When a kernel's result counts as the reference's. Every parity test asks here."""

from typing import NamedTuple

import torch

import torchpersp as tp


class Outliers(NamedTuple):
    """How many values may miss the tolerance, and by how much, over the largest value."""

    share: float = 0
    size: float = 0


NONE = Outliers()
# Among the operators' examples. A patch's gradient shows the error of float32 positions that lie 30
# pixels from their origin. So does a variance's gradient by a matrix, which is a sum of large terms
# of both signs: there the reference in float32 is itself 6e-6 from float64.
_KNOWN = {
    ("paste", "cpu"): Outliers(0.003, 1e-5),
    ("reduce_views", "cpu"): Outliers(0.015, 2e-5),
    ("reduce_views", "triton"): Outliers(0.015, 2e-5),
}
ROUNDING_TIES = 0.002  # the share of 8-bit values that may be one level off


def assert_matches(found, expected, tolerance, outliers=NONE):
    """`tolerance` is relative to the largest value. What is not finite must be the same."""
    assert (found.dtype, found.shape) == (expected.dtype, expected.shape)
    dtype, found, expected = found.dtype, found.cpu().double(), expected.cpu().double()
    finite = expected.isfinite()
    torch.testing.assert_close(found[~finite], expected[~finite], equal_nan=True)
    errors, sizes = (found - expected)[finite].abs(), expected[finite].abs()
    if not len(errors):
        return
    scale = float(sizes.max())
    allowed = tolerance * scale if dtype.is_floating_point else 0
    if dtype in (torch.float16, torch.bfloat16):
        allowed = allowed + torch.finfo(dtype).eps * sizes  # the result's own rounding
    elif dtype == torch.uint8:
        assert (errors == 1).sum() <= ROUNDING_TIES * len(errors), "too many are one level off"
        allowed = 1
    elif dtype in (torch.uint16, torch.int16):  # an error within the tolerance may cross a tie
        assert (errors == 1).sum() <= tolerance * scale * len(errors), "too many are one level off"
        allowed = 1
    missed = errors[~(errors <= allowed)]
    report = f"{len(missed)} of {len(errors)} values differ, by {errors.max():.2g} in {scale:.2g}"
    assert len(missed) <= outliers.share * len(errors), report
    assert (missed <= outliers.size * scale).all(), report


def gradient_names(operator, args):
    given = {name: getattr(args, name) for name in operator.differentiable}
    names = [name for name, t in given.items() if t is not None and t.is_floating_point()]
    return names if operator.allocate(args)[0].is_floating_point() else []


def cotangent(result):
    return torch.arange(result.numel()).cos().view(result.shape).half().to(result)


def _outputs_and_gradients(operator, args, needs, device, gain):
    tensors = {n: t.to(device) for n, t in args._asdict().items() if torch.is_tensor(t)}
    leaves = {name: tensors[name].detach().requires_grad_() for name in needs}
    out = operator(*args._replace(**tensors | leaves))
    if not needs:
        return out
    return [*out, *torch.autograd.grad(out[0], list(leaves.values()), gain * cotangent(out[0]))]


def assert_example_matches(operator, args, backend, device="cpu", gain=1, alone=True):
    """All its outputs, and its gradients: together, and `alone`, since each can take its own path.

    `gain` is the size of the result's gradient.
    """
    names = gradient_names(operator, args)
    wide = all(t.dtype != torch.float32 for t in args if torch.is_tensor(t))
    wide &= operator.allocate(args)[0].dtype == torch.float64
    for needs in [names, *([name] for name in names if alone and len(names) > 1)]:
        with tp.use_backend("reference"):
            expected = _outputs_and_gradients(operator, args, needs, "cpu", gain)
        with tp.use_backend(backend):
            found = _outputs_and_gradients(operator, args, needs, device, gain)
        for a, b in zip(found, expected, strict=True):
            if b is not None:  # what the reference leaves out is the kernels' own
                a = a.to(b.dtype) if getattr(args, "wide", False) else a
                known = NONE if wide else _KNOWN.get((operator.name, backend), NONE)
                assert_matches(a.detach(), b.detach(), 1e-12 if wide else 5e-6, known)
