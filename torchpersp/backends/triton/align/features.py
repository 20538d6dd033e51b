"""Blurring grey images, or taking their local contrast, with one program for each image."""

import triton.language as tl

from ...operators.features import FeaturesArgs, FeaturesOut
from ...steps import Steps
from .. import launchers
from ..core.common import Strided, Value
from .planes import LANES, SPARE_PLANES, blur, local_contrast, plane_of


@launchers.kernel
def features_kernel(
    images: Strided,
    weights: Strided,
    filtered: Strided,
    spare: Strided,
    size: tl.tuple,
    sigma: Value,
) -> None:
    item = tl.program_id(0).to(tl.int64)
    image, out = plane_of(images, item), plane_of(filtered, item)
    known = None if weights is None else plane_of(weights, item)
    if sigma > 0:
        blur(image, known, out, plane_of(spare, item), size, sigma)
    else:
        local_contrast(image, known, out, plane_of(spare, item), size)


def forward(args: FeaturesArgs, out: FeaturesOut) -> Steps:
    count, height, width = args.images.shape
    spare = args.images.new_empty((count, SPARE_PLANES * height, width))
    yield launchers.launch(
        features_kernel,
        (count,),
        args.images,
        threads=LANES.value,
        **launchers.strided(images=args.images, weights=args.weights),
        **launchers.strided(filtered=out.filtered, spare=spare),
        size=(width, height),
        sigma=float(args.sigma),
    )
