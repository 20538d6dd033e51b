"""A Triton kernel is trusted only after a trial."""

import warnings

import pytest
import torch
from helpers import (
    close,
    corners,
    examples_for,
    shapes_in,
    value_and_gradients,
)
from matching import assert_matches
from on_triton import DEVICE

import torchpersp as tp
from torchpersp.backends.preparing import forget_prepared
from torchpersp.backends.selection import TRITON_IF_SOUND
from torchpersp.backends.steps import in_torch
from torchpersp.backends.triton import guard

pytest.importorskip("triton")
from torchpersp.backends.triton import launchers

pytestmark = [pytest.mark.slow, pytest.mark.triton]


@pytest.fixture(params=["wrong", "wrong backward", "broken"])
def bad_kernel(request, monkeypatch, fresh_guard, launches):
    launch = launchers.launch

    def faulty(kernel, *args, **named):
        if named.get("BACKWARD") == (request.param == "wrong backward"):
            named |= {"D": "no number"} if request.param == "broken" else {"TAPS": 1}
        return launch(kernel, *args, **named)

    monkeypatch.setattr(launchers, "launch", faulty)
    inputs = torch.rand(1, 9, 9), shapes_in((9, 9)).float(), tp.outline((9, 9))
    return [t.to(DEVICE) for t in inputs]


@pytest.fixture
def by_default(monkeypatch):
    """As on a GPU, where Triton is chosen and not forced."""
    monkeypatch.setattr("torchpersp.backends.operator.choose", lambda *_: TRITON_IF_SOUND)
    forget_prepared()


def test_a_bad_kernel_warns_once_and_falls_back(bad_kernel, request):
    expected = value_and_gradients(tp.warp, *(t.cpu() for t in bad_kernel))
    request.getfixturevalue("by_default")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(2):
            found = value_and_gradients(tp.warp, *bad_kernel)
    assert sum("falling back" in str(warning.message) for warning in caught) == 1
    for a, b in zip(found, expected):
        assert_matches(a, b, 2e-5)


@pytest.mark.filterwarnings("error:torchpersp's Triton kernel")
def test_the_warning_can_be_made_an_error(bad_kernel, by_default):
    for _ in range(2):
        with pytest.raises(RuntimeWarning, match="falling back"):
            value_and_gradients(tp.warp, *bad_kernel)


def test_a_forced_backend_never_falls_back(bad_kernel):
    image, *vertices = bad_kernel
    for _ in range(2):
        with pytest.raises(RuntimeError, match=r"kernel sample\w* failed"):
            with tp.use_backend("triton"):
                out = tp.warp(image.requires_grad_(), *vertices)
            out.sum().backward()  # outside the block, as on a GPU's own thread


@pytest.mark.parametrize(("operator", "args"), examples_for("triton"))
def test_the_guard_has_a_trial_for_a_call_with_other_tensors_and_flags(operator, args):
    optional = [name for name in operator.tensors if operator.types[name] is not torch.Tensor]
    changes = [{name: None} for name in optional]
    changes += [{name: not v} for name, v in args._asdict().items() if isinstance(v, bool)]
    for given in (args, *(args._replace(**change) for change in changes)):
        if getattr(given, "antialias", False) and given.mapping.ndim > 3:
            continue  # a grid has no footprints
        if getattr(given, "show_nan", False) and not given.image.is_floating_point():
            continue
        trial = guard.example_like(operator, given)
        assert [t is None for t in trial] == [t is None for t in given]
        assert operator.variant(trial) == operator.variant(given)
        if any(t is not None for t in trial[: len(operator.tensors)]):
            assert operator.by_reference(trial)[0].shape == operator.allocate(trial)[0].shape


def test_an_untried_kernel_is_not_tried_during_capture(monkeypatch, fresh_guard, launches, request):
    monkeypatch.setattr(guard, "is_capturing", lambda: True)
    with tp.use_backend("triton"), pytest.raises(RuntimeError, match="run the same step once"):
        tp.square_to_quad(corners(2).to(DEVICE))
    request.getfixturevalue("by_default")
    with pytest.warns(RuntimeWarning, match="run the same step once"):
        close(tp.square_to_quad(corners(2).to(DEVICE)).cpu(), torch.eye(3))
    assert not launches and not guard.verdicts


@pytest.mark.parametrize(("arch", "width"), [("gfx942", 64), ("gfx1100", 32)])
def test_a_program_has_all_its_threads_on_amds_gpus(arch, width):
    from triton.backends.amd.compiler import HIPOptions
    from triton.backends.compiler import GPUTarget

    warps = launchers.for_gpu({}, GPUTarget("hip", arch, width))["num_warps"]
    assert warps * HIPOptions(arch=arch).warp_size == launchers.THREADS


CALLS = {
    "antialias": lambda x, q: tp.rectify(x, q, (2, 2), antialias=True, mode="nearest"),
    "few of many": lambda x, q: tp.rectify(x[:, None], q[None], (2, 2), index=[1], antialias=True),
    "many of one": lambda x, q: tp.rectify(x, torch.stack([q, q]), (2, 2), antialias=True),
    "bicubic": lambda x, q: tp.rectify(x.half(), q, (2, 2), mode="bicubic", padding="reflection"),
    "soft mask": lambda x, q: sum(tp.rectify(x, q, (2, 2), fill=torch.nan, return_mask="soft")),
    "labels": lambda x, q: tp.rectify(x > 0.5, q, (2, 2), mode="nearest", fill=1),
    "depths": lambda x, q: tp.rectify((999 * x).to(torch.uint16), q, (2, 2), fill=7),
    "lines": lambda x, q: tp.rectify_lines(x, q, 2, margin=0.1, turn=1.5)[0],
    "rgba": lambda x, q: tp.paste(x, x, q, alpha="last"),
    "rgba bytes": lambda x, q: tp.paste((255 * x).byte(), x[1:].byte(), q, alpha="last"),
    "loss": lambda x, q: tp.photometric_loss(x, x, q, masked=True),
    "fit": lambda x, q: tp.fit(q, q.square() + q, weights=x[0, 0, :4], motion="affine"),
    "overlap": lambda x, q: tp.quad_iou(q, q + x[0, 0, 0], on_invalid="ignore"),
    "augmentation": lambda x, q: tp.nn.RandomPerspective()(x) + q.sum(),
}


@pytest.mark.parametrize("level", [1, 2])
@pytest.mark.parametrize("name", ["sample", "paste"])
def test_the_trial_notices_a_wrong_pyramid(monkeypatch, fresh_guard, launches, name, level):
    """Even if the call that asks for the trial would read none of it."""
    from torchpersp.backends.triton.warp.sampler.pyramid import Pyramid

    def build(self, build=Pyramid.build):
        yield from build(self)
        yield in_torch(lambda t: t[..., sum(self.counts[: level - 1]) :].mul_(0.98), self.levels)

    monkeypatch.setattr(Pyramid, "build", build)
    image, quad = torch.rand(1, 4, 4, device=DEVICE), tp.outline((4, 4), device=DEVICE)
    with tp.use_backend("triton"), pytest.raises(RuntimeError, match=f"{name} failed.*differ"):
        if name == "sample":
            tp.rectify(image, quad, (4, 4), antialias=True)
        tp.paste(image, image, quad, antialias=True)


@pytest.mark.parametrize("name", CALLS)
def test_sound_kernels_pass_trials_of_the_very_binaries_that_will_run(
    name, fresh_guard, binaries, monkeypatch
):
    tried, judge = set(), guard._why_wrong

    def noting(trial):
        binaries.clear()
        verdict = judge(trial)
        tried.update(binaries)
        return verdict

    monkeypatch.setattr(guard, "_why_wrong", noting)
    inputs = torch.rand(3, 48, 70).to(DEVICE), shapes_in((48, 70)).float().to(DEVICE)
    with tp.use_backend("triton"):
        value_and_gradients(CALLS[name], *inputs)
        binaries.clear()
        forget_prepared()
        value_and_gradients(CALLS[name], *inputs)
    assert binaries and binaries == tried
    assert guard.verdicts and not any(guard.verdicts.values())


def test_crops_of_any_size_share_their_binaries(fresh_guard, binaries):
    for count, *sides in torch.randint(1, 34, (40, 5)).tolist():
        images = torch.rand(count % 3 + 1, 3, sides[0], sides[1] + 4, device=DEVICE)
        quads = shapes_in(images.shape[2:], len(images)).float().to(DEVICE).requires_grad_()
        with tp.use_backend("triton"):
            tp.rectify(images, quads, sides[2:]).sum().backward()
    assert len(binaries) == 4


def test_a_scheduled_number_needs_no_further_trial(fresh_guard):
    image, quad = torch.rand(1, 5, 5, device=DEVICE), tp.outline((4, 4), device=DEVICE)
    with tp.use_backend("triton"):
        for step in range(1, 5):
            tp.photometric_loss(image, image, quad, kind="huber", delta=1 / step)
    assert [key.kernel for key in guard.verdicts] == ["solve", "photometric"]
