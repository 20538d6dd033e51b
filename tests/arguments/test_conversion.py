import numpy as np
import pytest
import torch
from helpers import CUBE, SQUARE, close, rand, shapes

import torchpersp as tp

IMAGE = torch.rand(3, 2, 8, 8)


def test_lists_and_awkward_arrays_give_what_tensors_give():
    quad = shapes()
    read_only = quad.numpy().copy()
    read_only.flags.writeable = False
    backwards = quad.flip(0).numpy()[::-1]
    for form in (quad.tolist(), read_only, backwards, read_only.astype(">f8"), list(read_only)):
        assert torch.equal(tp.quad_to_square(form), tp.quad_to_square(quad))


def test_a_list_of_tensors_keeps_its_gradient():
    corner = torch.tensor([2.0, 2.0], requires_grad=True)
    tp.map_points([[1, 1]], SQUARE.tolist(), [[0, 0], [1, 0], corner, [0, 1]]).sum().backward()
    close(corner.grad, [1, 1], 1e-6)


@pytest.mark.parametrize(
    ("src", "dst", "dtype"),
    [
        (SQUARE.tolist(), SQUARE.tolist(), torch.float64),
        (SQUARE.float(), SQUARE.tolist(), torch.float32),
        (SQUARE.float(), SQUARE.numpy(), torch.float64),
        (SQUARE.long(), SQUARE.long(), torch.float32),
        (SQUARE.half(), SQUARE.bfloat16(), torch.float32),
    ],
)
def test_dtypes_promote(src, dst, dtype):
    assert tp.quad_to_quad(src, dst).dtype == dtype


def test_batches_broadcast(backend):
    src, dst, points = shapes(2, 1), shapes(1, 3), rand(2, 3, 5, 2)
    out = tp.map_points(points, src, dst)
    close(out[1, 2], tp.map_points(points[1, 2], src[1, 0], dst[0, 2]))
    images = tp.rectify(IMAGE[:, None], 8 * shapes(3, 3), (4, 4))
    assert images.shape == (3, 3, 2, 4, 4)


def test_empty_batches_work_forwards_and_backwards(backend):
    quads, image = shapes(0).requires_grad_(), torch.rand(2, 8, 8, requires_grad=True)
    results = {
        (0, 3, 3): tp.invert(tp.quad_to_quad(quads, SQUARE)),
        (0, 5, 2): tp.map_points(rand(5, 2), quads, SQUARE),
        (0, 2): tp.map_points(quads[:, 0], SQUARE, SQUARE),
        (0, 2, 8, 8): tp.warp(IMAGE[:0], quads, SQUARE),
        (0, 2, 3, 3): tp.rectify(image, quads, (3, 3), antialias=True),
        (0, 2, 3, 4): tp.rectify(IMAGE, quads, (3, 4), index=[]),
        (0, 2, 3, 1): tp.rectify_lines(image, quads, 3)[0],
        (2, 8, 8): tp.paste(IMAGE[:0], image, quads, index=[]),
        (0, 4, 2): tp.decode_vertices(tp.encode_vertices(quads, SQUARE), SQUARE),
        (0, 8, 3): tp.fit_cuboid(shapes(0, d=3).requires_grad_()),
    }
    for shape, result in results.items():
        assert result.shape == shape
        result.sum().backward()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tp.quad_to_quad(rand(2, 4), SQUARE), r"src must be a quad \(\.\.\., 4, 2\)"),
        (lambda: tp.cube_to_cuboid(SQUARE), "must be a cuboid"),
        (lambda: tp.map_points(rand(5, 2), SQUARE, CUBE), "same dimension"),
        (lambda: tp.map_points(rand(2), SQUARE, SQUARE), r"points\[None\]"),
        (lambda: tp.transform_points(rand(3, 2), rand(5, 2)), "must be square"),
        (lambda: tp.transform_points(rand(3, 4), rand(5, 3)), "append the row.*plane_to_image"),
        (lambda: tp.rectify(IMAGE, np.zeros((4, 1, 2), "i4"), (4, 4)), r"vertices\[..., 0, :\]"),
        (lambda: tp.quad_iou(rand(7, 8), rand(7, 8)), r"a.reshape\(.*4, 2\)"),
        (lambda: tp.rectify(IMAGE, rand(10, 8), (4, 4)), "rows of eight"),
        (lambda: tp.fit(rand(9, 1, 2), rand(9, 1, 2)), r"src_points\[..., 0, :\]"),
        (lambda: tp.robust_fit(rand(9, 1, 2), rand(9, 1, 2)), r"src_points\[..., 0, :\]"),
        (
            lambda: tp.warp(IMAGE, *shapes(2)[:, [0, 1, 3, 2]]),
            r"both alike.*src\[..., \[0, 1, 3, 2",
        ),
        (lambda: tp.camera_viewport(torch.zeros(3, 3), (4, 4), 1), "^intrinsics is singular"),
        (lambda: tp.rectify_lines(IMAGE, SQUARE, 0), "^height must"),
        (lambda: tp.paste(IMAGE, IMAGE, SQUARE.to("meta")), "^canvas is on"),
        (lambda: tp.nn.RandomPerspective().apply_to(IMAGE, points=rand(2, 5, 2)), "^image has"),
        (lambda: tp.nn.RandomPerspective(mask_fill=0.5).apply_to(IMAGE, IMAGE.int()), "^mask_fill"),
        (lambda: tp.quad_to_quad(shapes(2), shapes(3)), "do not broadcast"),
        (lambda: tp.rectify(IMAGE, shapes(3, 3), (4, 4)), r"image\[:, None\]"),
        (lambda: tp.quad_to_quad(SQUARE, SQUARE.to("meta")), "src is on device cpu but dst"),
        (lambda: tp.warp(IMAGE.to("meta"), SQUARE, SQUARE), "image is on device meta"),
        (lambda: tp.quad_to_square([[0, 0], [1]]), "evenly nested"),
        (lambda: tp.quad_to_square(SQUARE.bool()), "real numbers"),
        (lambda: tp.quad_to_square(SQUARE, on_invalid="skip"), "on_invalid must be one of"),
        (lambda: tp.warp(np.zeros((8, 8, 3)), SQUARE, SQUARE), "permute"),
        (lambda: tp.warp(IMAGE[0, 0], SQUARE, SQUARE), r"image\[None\]"),
        (lambda: tp.warp(IMAGE, SQUARE, SQUARE, 8), r"\(height, width\)"),
        (lambda: tp.warp(IMAGE, SQUARE, SQUARE, (8.5, 0)), "positive whole numbers"),
        (lambda: tp.warp(IMAGE, SQUARE, SQUARE, (10**6, 10**6)), "too large"),
        (lambda: tp.sampling_grid(SQUARE, SQUARE, (10**12, 1)), "too large"),
        (lambda: tp.warp(IMAGE, SQUARE, SQUARE, mode="linear"), "mode must be one of"),
        (lambda: tp.warp(IMAGE, CUBE, CUBE, mode="bicubic"), "is for images"),
        (lambda: tp.warp(IMAGE.long(), SQUARE, SQUARE), 'mode="nearest"'),
        (lambda: tp.warp(IMAGE, SQUARE, SQUARE, fill=(1, 2, 3)), "one for each channel"),
        (lambda: tp.warp(IMAGE.byte(), SQUARE, SQUARE, fill=-1), "does not fit"),
        (lambda: tp.rectify(IMAGE, shapes(2), (4, 4), index=[0, 3]), r"index\[1\] is out of range"),
        (lambda: tp.rectify(IMAGE, shapes(2), (4, 4), index=[0]), "index must have shape"),
        (lambda: tp.rectify(IMAGE, shapes(2), (4, 4), index=[0.0, 1.0]), "integers"),
        (lambda: tp.paste(IMAGE, IMAGE, SQUARE, alpha=rand(3, 3)), "does not broadcast"),
        (lambda: tp.paste(IMAGE[..., :3], IMAGE, SQUARE, alpha=rand(3)), "ambiguous"),
        (lambda: tp.paste(IMAGE, IMAGE, SQUARE, alpha=IMAGE[:, :1].byte()), "255"),
        (lambda: tp.paste(IMAGE, IMAGE.byte(), SQUARE), "different ranges"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_an_affine_matrix_may_have_two_rows():
    short = torch.eye(2, 3) + rand(3, 2, 3) / 4
    full = torch.cat([short, torch.eye(3)[2].expand(3, 1, 3)], 1)
    for call in (
        tp.invert,
        lambda m: tp.transform_points(m, SQUARE),
        lambda m: tp.transform_hyperplanes(m, CUBE),
        lambda m: tp.transform_quadrics(m, full),
        lambda m: tp.warp_perspective(IMAGE, m),
        lambda m: tp.enclosing_canvas(m, (8, 8))[0],
    ):
        assert torch.equal(call(short), call(full))


def test_lists_follow_the_default_device_unless_there_is_a_tensor():
    with torch.device("meta"):
        assert tp.quad_to_square(SQUARE.tolist(), on_invalid="mask").is_meta
        assert tp.quad_to_quad(list(SQUARE.numpy()), SQUARE).is_cpu
        modules = tp.nn.QuadToQuad(*[SQUARE.tolist()] * 2), tp.nn.CuboidToCube(CUBE.tolist())
    for module, vertices in zip(modules, (SQUARE, CUBE)):
        assert all(t.is_meta for t in module.state_dict().values())
        module.to_empty(device="cpu").reset_parameters()
        assert torch.equal(module.src, vertices)


def test_a_module_made_from_lists_moves_to_a_device_without_float64():
    def as_to_mps(tensor):
        if tensor.dtype == torch.float64:
            raise TypeError("Cannot convert a MPS Tensor to float64 dtype")
        return tensor.clone()

    module = tp.nn.QuadToQuad(SQUARE.tolist(), SQUARE.tolist())._apply(as_to_mps)
    assert module.matrix().dtype == torch.float32
