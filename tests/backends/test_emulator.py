"""The emulator notices what it claims to."""

import pytest
import torch
from emulator import emulating, executed
from emulator.ptx import Kernel

triton = pytest.importorskip("triton")
import triton.language as tl  # noqa: E402

pytestmark = [
    pytest.mark.slow,
    pytest.mark.triton,
    pytest.mark.skipif(torch.cuda.is_available(), reason="there is a real GPU"),
]


@triton.jit
def copy(source, out, shift):
    lanes = tl.arange(0, 128)
    tl.store(out + lanes, tl.load(source + lanes + shift).to(out.dtype.element_ty))


@triton.jit
def reverse_through(scratch, out, WAITS: tl.constexpr):
    lanes = tl.arange(0, 128)
    tl.store(scratch + lanes, lanes)
    if WAITS:
        tl.debug_barrier()
    tl.store(out + lanes, tl.load(scratch + 127 - lanes, volatile=True))


@pytest.mark.parametrize("shift", [-1, 3])
def test_an_address_outside_the_tensors_is_an_error(shift):
    with pytest.raises(RuntimeError, match="copy: address outside"):
        copy[(1,)](torch.zeros(130), torch.zeros(130), shift)


@pytest.mark.parametrize("waits", [False, True])
def test_a_missing_barrier_shows_in_the_order_of_the_warps(waits):
    results = torch.zeros(2, 128, dtype=torch.int32)
    for out, backwards in zip(results, (False, True)):
        with emulating(reversed=backwards):
            reverse_through[(1,)](torch.zeros_like(out), out, waits)
    assert torch.equal(*results) == waits


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_converts_as_torch_does(dtype):
    special = torch.tensor(
        [0, -0.0, 65519, 65520, 6e-8, 3e-8, 1e-40, 3.4e38, -torch.inf, 1 + 2**-11]
    )
    values = torch.cat([special, torch.randn(118) * 10 ** (12 * torch.rand(118) - 8)])
    narrow, wide = torch.empty(128, dtype=dtype), torch.empty(128)
    copy[(1,)](values, narrow, 0)
    copy[(1,)](narrow, wide, 0)
    assert torch.equal(wide.view(torch.int32), values.to(dtype).float().view(torch.int32))


def test_a_dry_run_executes_nothing():
    out = torch.zeros(128)
    with emulating(dry=True):
        assert executed(lambda: copy[(1,)](out + 1, out, 0)).instructions == 0
    assert not out.any()
    assert executed(lambda: copy[(1,)](out + 1, out, 0)).sectors == 2 * out.nbytes / 32


def test_an_unknown_instruction_is_an_error():
    ptx = ".entry odd(.param .u64 odd_param_0) { tanh.approx.f32 %r1, %r2; }"
    with pytest.raises(NotImplementedError, match=r"lacks tanh\.approx\.f32"):
        Kernel(ptx, lambda name: None)
