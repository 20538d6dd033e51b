"""Input that is nearly always a mistake is refused, unless the caller says that it is meant."""

import pytest
import torch
from torch.utils.checkpoint import checkpoint

import torchpersp as tp

PHOTO, IMAGE, QUAD = torch.ones(120, 160, 3), torch.ones(3, 20, 20), tp.outline((9, 3)) + 0.1
AUGMENT, BYTES = tp.nn.RandomPerspective(), torch.full((1, 20, 20), 255.0)
MISTAKES = {
    "rectify": ("permute", lambda: tp.rectify(PHOTO, QUAD, (4, 4))),
    "warp": ("permute", lambda: tp.warp(PHOTO, QUAD, QUAD)),
    "warp_perspective": ("permute", lambda: tp.warp_perspective(PHOTO, torch.eye(3))),
    "sample": ("permute", lambda: tp.sample(PHOTO, QUAD[None])),
    "lines": ("permute", lambda: tp.rectify_lines(PHOTO, QUAD[None], 4)[0]),
    "loss": ("permute", lambda: tp.photometric_loss(PHOTO, PHOTO, QUAD)),
    "paste": ("permute", lambda: tp.paste(PHOTO, PHOTO, QUAD)),
    "refine": ("permute", lambda: tp.refine(PHOTO, PHOTO, QUAD, steps=0).vertices),
    "augment": ("permute", lambda: AUGMENT(PHOTO)),
    "alpha": ("255", lambda: tp.paste(IMAGE, IMAGE, QUAD, alpha=BYTES)),
    "own alpha": ("255", lambda: tp.paste(torch.cat([IMAGE, BYTES]), IMAGE, QUAD, alpha="last")),
    "boxes": ("width, height", lambda: AUGMENT.draw(IMAGE).boxes([[9, 9, 4, 5]])[0]),
}


@pytest.mark.parametrize("name", MISTAKES)
def test_it_is_refused_with_the_cure_unless_it_is_meant(name):
    cure, call = MISTAKES[name]
    with tp.as_given():
        assert call().isfinite().all()
    with pytest.raises(ValueError, match=f"{cure}.*as_given"):
        call()


@pytest.mark.parametrize("shape", [(64, 3, 3), (512, 16, 4), (3, 200, 3)])
def test_small_feature_maps_are_no_mistake(shape):
    assert tp.warp_perspective(torch.ones(shape), torch.eye(3)).all()


def test_a_sign_that_hides_everything_is_refused():
    with pytest.raises(ValueError, match="pass -matrix"):
        tp.warp_perspective(IMAGE, -torch.eye(3), clip_horizon=True)
    assert not tp.warp_perspective(IMAGE, -torch.eye(3), clip_horizon=True, on_invalid="mask").any()


def test_checkpointing_repeats_what_was_meant():
    photo = PHOTO.clone().requires_grad_()
    with tp.as_given():
        out = checkpoint(tp.rectify, photo, QUAD, (4, 4), use_reentrant=False)
    assert torch.autograd.grad(out.sum(), photo)[0].any()


@pytest.mark.parametrize(
    "call",
    [
        lambda many: tp.corner_distance(many[:, None], many[None]),
        lambda many: tp.quad_iou(many[:, None], many[None]),
        lambda _: tp.correlate(IMAGE, IMAGE, QUAD, 10**5),
    ],
)
def test_an_absurd_size_is_refused(call):
    with pytest.raises(ValueError, match="too large"):
        call(QUAD.expand(10**6, 4, 2))
