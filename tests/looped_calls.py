"""Calls that people put in loops, each with a maker of new inputs of the same shapes."""

import random
from contextlib import ExitStack

import torch
from helpers import rand, shapes, shapes_in

import torchpersp as tp
from torchpersp.backends.preparing import forget_prepared

SIZE = (9, 11)
ROAD = [[2.1, 1], [7, 1], [9, 6], [1, 6]]


def image(*batch):
    return rand(*batch, 3, *SIZE).float()


def quads(*batch):
    return shapes_in(SIZE, *batch).float()


def matrices(*batch):
    return tp.quad_to_quad(quads(*batch), quads(*batch))


def of_module(module, method):
    def call(params, data):
        name = next(name for name, _ in module.named_parameters())
        module.to(data.device).forward = getattr(type(module), method).__get__(module)
        return torch.func.functional_call(module, {name: params}, (data,))

    return call


def near_rigid(points):
    return points, points + rand(*points.shape).float() / 20


WARPS = {
    "warp": (tp.warp, lambda: (image(2), quads(2), quads())),
    "warp of one, with a mask": (
        lambda x, q: tp.warp(x, q, ROAD, (4, 5), return_mask="soft", fill=(1, 2, 3)),
        lambda: (image(), quads()),
    ),
    "antialiased": (
        lambda x, q: tp.rectify(x, q, (2, 3), antialias=True),
        lambda: (image(2), quads(2)),
    ),
    "loss": (tp.photometric_loss, lambda: (image(), image(), quads())),
    "module": (
        of_module(tp.nn.QuadToQuad(quads(), quads()), "warp"),
        lambda: (rand(8).float() / 9, image(2)),
    ),
}
CALLS = WARPS | {
    "channels last, broadcast": (
        lambda x, q: tp.rectify(x.movedim(-1, -3)[:, None], q, (3, 4), spatial_scale=0.9),
        lambda: (rand(2, *SIZE, 3).float(), quads(2, 3)),
    ),
    "index": (
        lambda x, q, i: tp.rectify(x, q, (3, 4), index=i, return_mask=True),
        lambda: (image(3), quads(5), torch.randint(3, (5,))),
    ),
    "labels": (
        lambda x, q: tp.rectify(x, q, (3, 4), mode="nearest", fill=1),
        lambda: (image(2) > 0.5, quads(2)),
    ),
    "wild fill": (
        lambda x, m: tp.warp_perspective(x, m, fill=(torch.nan, 0, 1))[:, 1:],
        lambda: (image(2).half(), matrices(2)),
    ),
    "sample": (tp.sample, lambda: (image(2), 9 * rand(2, 3, 4, 2))),
    "grid": (lambda a, b: tp.sampling_grid(a, b, (3, 4)), lambda: (quads(2), quads(2))),
    "lines": (lambda x, q: tp.rectify_lines(x, q, 4, max_width=9)[0], lambda: (image(), quads(3))),
    "masked loss": (
        lambda x, t, q, w: tp.photometric_loss(x, t, q, weights=w, masked=True, kind="zncc"),
        lambda: (image(2), image(2), quads(2) + 2, rand(*SIZE).float()),
    ),
    "paste": (
        lambda p, c, q, a: tp.paste(p, c, q, alpha=a),
        lambda: (image(2), image(2), quads(2), rand(*SIZE).float()),
    ),
    "refine": (
        lambda t, x, q, w: tp.refine(t, x, q, weights=w, steps=2),
        lambda: (image(2), image(2), quads(2), rand(*SIZE).float()),
    ),
    "correlate": (lambda *a: tp.correlate(*a, 2), lambda: (image(2), image(), quads(2))),
    "matrices": (lambda a, b: tp.invert(tp.quad_to_quad(a, b)), lambda: (quads(3), quads(1))),
    "cuboids": (tp.cuboid_to_cube, lambda: (shapes(2, d=3),)),
    "points": (tp.transform_points, lambda: (matrices(), rand(2, 5, 2).float())),
    "mapped points": (tp.map_points, lambda: (rand(2, 5, 2), quads(2), quads())),
    "planes": (tp.transform_hyperplanes, lambda: (matrices(2), rand(2, 4, 3).float())),
    "all pairs": (lambda a, b: tp.quad_iou(a[None], b[:, None]), lambda: (quads(3), quads(200))),
    "solids": (tp.cuboid_iou, lambda: (shapes(4, d=3), shapes(4, d=3))),
    "validity": (tp.is_valid, lambda: (rand(20, 4, 2),)),
    "decode": (tp.decode_vertices, lambda: (rand(3, 8).half(), quads())),
    "keep_valid": (tp.keep_valid, lambda: (9 * rand(3, 4, 2).float(), quads())),
    "fit": (tp.fit, lambda: near_rigid(rand(2, 9, 2).float())),
    "module's points": (
        of_module(tp.nn.QuadToQuad(quads(), quads(), motion="rigid"), "inverse"),
        lambda: (rand(3).float() / 9, 5 * rand(4, 2).float()),
    ),
}


def outcome(function, inputs, tracked):
    """The results, and the gradients of a sum of them."""
    inputs = [
        t.detach().requires_grad_(tracked and t.is_floating_point()) if torch.is_tensor(t) else t
        for t in inputs
    ]
    results = function(*inputs)
    results = [results] if torch.is_tensor(results) else list(results)
    terms = [
        (t * torch.arange(t.numel(), device=t.device).cos().view(t.shape)).sum()
        for t in results
        if t.requires_grad
    ]
    leaves = [t for t in inputs if torch.is_tensor(t) and t.requires_grad]
    grads = torch.autograd.grad(sum(terms), leaves, allow_unused=True) if terms else ()
    return [*results, *grads]


MODES = {
    "no_grad": torch.no_grad,
    "inference": torch.inference_mode,
    "enable_grad": torch.enable_grad,
    "autocast": lambda: torch.autocast("cpu"),
    "default device": lambda: torch.device("cpu"),
    "saved elsewhere": lambda: torch.autograd.graph.saved_tensors_hooks(_relaid, lambda t: t),
}
CHANGES = ["values", "dtype", "strides", "tracking", "array", *MODES]


def _relaid(tensor):
    """The same values with other strides."""
    if tensor.ndim < 2 or not tensor.is_contiguous():
        return tensor.detach().contiguous()
    if tensor.shape[-1] % 2:
        return tensor.detach().repeat_interleave(2, -1)[..., 1::2]
    return tensor.detach().mT.contiguous().mT


def _calls(make, changes, count, device):
    """Inputs, whether they are tracked, and modes. Each differs from the last in one thing."""
    draw, inputs = random.Random(0), [t.to(device) for t in make()]
    switches = {"tracking": True, "array": False} | dict.fromkeys(MODES, False)
    last = len(inputs) - 1
    for change in [*changes, *draw.choices(changes, k=count)][:count]:
        n = draw.randrange(len(inputs))
        if change == "values":  # in place, which an array of the same memory sees too
            for tensor, values in zip(inputs, make()):
                tensor.copy_(values)
        elif change == "dtype" and inputs[n].is_floating_point():
            inputs[n] = (
                inputs[n].float() if inputs[n].dtype == torch.float64 else inputs[n].double()
            )
        elif change == "strides":
            inputs[n] = _relaid(inputs[n])
        elif change in switches:
            switches[change] = not switches[change]
        modes = [MODES[name] for name in MODES if switches[name]]
        given = list(inputs)
        if switches["array"] and device == "cpu" and inputs[last].shape[-2:] == (4, 2):
            given[last] = inputs[last].numpy()
        yield given, switches["tracking"], modes
        for name in MODES:  # so that they do not all pile up
            switches[name] &= draw.random() < 0.6


def check_sequence(function, make, changes=CHANGES, count=30, device="cpu", tolerance=0):
    """Each call of a sequence gives what it gives as a first call."""

    def results(is_first):
        torch.manual_seed(0)
        for inputs, tracked, modes in _calls(make, changes, count, device):
            if is_first:
                forget_prepared()
            with ExitStack() as stack:
                for mode in modes:
                    stack.enter_context(mode())
                found = outcome(function, inputs, tracked)
            yield found

    for found, expected in zip(list(results(False)), list(results(True)), strict=True):
        torch.testing.assert_close(found, expected, rtol=tolerance, atol=tolerance, equal_nan=True)
        for ours, theirs in zip(found, expected):
            if ours is not None:
                assert ours.stride() == theirs.stride()
                assert ours.requires_grad == theirs.requires_grad
