import kornia.geometry as K
import pytest
import torch
import torch.nn.functional as F
from helpers import (
    check_gradients,
    close,
    needs_current_kornia,
    rand,
    shapes_in,
    value_and_gradients,
)

import torchpersp as tp


def by_kornia(template, image, quad, radius):
    size, side = template.shape[-2:], 2 * radius + 1
    frame = (tp.outline(size, dtype=quad.dtype) + radius).expand_as(quad)
    wider = [length + side - 1 for length in size]
    view = K.warp_perspective(image, K.get_perspective_transform(quad, frame), wider)
    windows = F.unfold(view, side).view(*template.shape[:2], side * side, *size)
    return (windows * template[:, :, None]).sum(1)


@pytest.mark.parametrize("radius", [0, 1, 3, 4, 7])
@pytest.mark.parametrize("shape", [(2, 1, 5, 3), (2, 6, 35, 21), (1, 17, 9, 8)], ids=str)
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-6), (torch.float32, 1e-5)])
def test_values_and_gradients_are_kornias(shape, radius, dtype, tolerance, backend):
    needs_current_kornia()
    quad = shapes_in(shape[2:], shape[0], strength=0.05) + 3.3
    inputs = [t.to(dtype) for t in (rand(*shape) - 0.5, rand(*shape[:2], 30, 27), quad)]
    found = value_and_gradients(lambda *a: tp.correlate(*a, radius), *inputs)
    expected = value_and_gradients(
        lambda *a: by_kornia(*(t.double() for t in a), radius).to(dtype), *inputs
    )
    for a, b in zip(found, expected, strict=True):
        close(a, b, tolerance * float(b.abs().max()))


def test_the_peak_is_at_the_shift():
    image = F.normalize(torch.randn(32, 20, 20), dim=0)
    products = tp.correlate(image[:, 7:13, 4:12], image, tp.outline((6, 8)) + 6, 3)
    assert (products.argmax(0) == (1 + 3) * 7 + (-2 + 3)).all()


def test_gradients_to_second_order(backend):
    check_gradients(
        lambda *a: tp.correlate(*a, 1), rand(2, 2, 3), rand(2, 4, 5), shapes_in((3, 4)) + 0.3
    )


def test_batches_index_and_scale(backend):
    template, image, quad = rand(3, 2, 4, 5), rand(3, 2, 9, 9), shapes_in((6, 6), 3) + 1
    each, order = tp.correlate(template, image, quad, 2), [2, 0, 2, 1]
    close(tp.correlate(template[order], image, quad[order], 2, index=order), each[order])
    close(tp.correlate(template[:, None], image[None], quad[None], 2)[range(3), range(3)], each)
    close(tp.correlate(template, image[1], quad[1], 2)[1], each[1])
    close(tp.correlate(template, image, quad[1], 2, index=[0, 1, 2])[1], each[1])
    close(tp.correlate(template, image, 4 * (quad + 0.5) - 0.5, 2, spatial_scale=0.25), each)
    assert tp.correlate(template[:0], image[:0], quad[:0], 2).shape == (0, 25, 4, 5)


@pytest.mark.parametrize("dtype", [torch.uint8, torch.float16, torch.bfloat16])
def test_narrow_features_neither_round_nor_overflow(dtype, backend):
    template, image = ((255 * torch.rand(2, 9, n, n)).to(dtype) for n in (4, 9))
    quad, last = shapes_in((6, 6), 2).float(), image.contiguous(memory_format=torch.channels_last)
    found = tp.correlate(template, last, quad, 1)
    assert found.dtype == torch.float32
    close(found, tp.correlate(template.float(), image.float(), quad, 1), 0.2)


def test_bad_arguments():
    template, image, quad = rand(2, 4, 5), rand(2, 9, 9), shapes_in((6, 6))
    for radius in (-1, 1.5, True):
        with pytest.raises(ValueError, match="radius must be a whole number"):
            tp.correlate(template, image, quad, radius)
    with pytest.raises(ValueError, match="too large"):
        tp.correlate(template, image, quad, 10**7)
    with pytest.raises(ValueError, match="same number of channels"):
        tp.correlate(template[:1], image, quad, 1)
    with pytest.raises(tp.InvalidVerticesError, match="quad crosses"):
        tp.correlate(template, image, quad[[0, 2, 1, 3]], 1)
    assert not tp.correlate(template, image, quad[[0, 2, 1, 3]], 1, on_invalid="mask").any()
