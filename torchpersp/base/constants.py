"""The numbers that all backends must agree on.

The build runs this file by itself, and gives the C++ each of them as a double.
"""

# Validity. A cuboid's two are shares of its diameter.
CUBOID_TOLERANCE = 1e-3  # for the distance from a projective cuboid
MAP_TOLERANCE = 5e-3  # for the closed form's miss, which on a thin cuboid can be far larger
ROUNDINGS = 4.0  # a determinant or a weight within this many roundings of zero counts as zero

# The bounds of `decode`. Saved modules depend on them.
MOST_SHIFT = 160.0  # in radii: the root mean square distance of the base's vertices from the centre
MOST_SIZE = 32.0
MOST_ASPECT = 6.0
MOST_SHEAR = 2.0
MOST_TILT = 0.98  # the corners' weights differ by up to (1 + 0.98) / (1 - 0.98) = 99 times
SATURATED = 1e4  # beyond this, a bounded parameter changes nothing
MOST_STEP_TILT = 0.7  # by which one step of a constrained shape changes a vertex's weight
NO_LIMIT = 1e6  # stands for no limit on such a step
LEAST_RATE = 1e-9  # in radii: a vertex that such a step moves more slowly counts as at rest

# `keep_valid`. Saved modules depend on these too. Margins are shares of the way from the base to
# the first degenerate quad.
LEAST_MARGIN = 0.02
AREA_MARGIN = 0.3  # added, times the share of the base's area that the degenerate quad has left
MOST_AREA = 0.5  # of that share; as much as a triangle of the base's corners has
MARGIN_USED = 0.9  # by the quads that are drawn back
ROOT_ROUNDING = 0.02  # the width over which the square root's infinite slope is rounded off
TURN_RELIEF = 4.0  # how quickly a corner that passes by its collapse stops counting
FARTHEST_OFFSET = 1e6  # in extents of the base; it keeps products in range

# `photometric`
LARGEST_UNUSED = 1e15  # at weight zero a larger value counts as missing, as its square may overflow
BLANK_ROUNDINGS = 16.0  # an image that varies by no more than this many roundings is blank
LEAST_VARIANCE = 1e-30  # and so is one that varies less than this, however small its mean

# `shortfall`
LEAST_VISIBLE = 0.1  # of an item's weight; a masked loss on less is not to be trusted
RANGE_PROBES = 32  # along each side of an image, to find its range
WORST_LOSS = 1e30  # at most, so that its gradient is finite

# `features` and `descend`, which `align` uses. Lengths are in pixels.
NOISE = 0.6  # the standard deviation of the finest detail that is kept
LIGHTING = 2.25  # and of the coarsest
GAUSSIAN_REACH = 4.0  # in standard deviations
CONTRAST_FLOOR = 0.03  # of the mean energy: it keeps the noise of flat regions from counting much
TINY = 1e-30
OUTLIER_MISFIT = 0.3  # of the mean misfit: a patch with this much has a quarter of its weight
LEAST_MISFIT = 1e-6
LEAST_PATCH = 2.0  # the standard deviation of such a patch is between these two,
MOST_PATCH = 5.0
PATCHES_ACROSS = 24.0  # and otherwise the template's side over this
PERSPECTIVE_BRAKE = 11.0  # it is the least constrained by a few pixels, and quickest to run away
LEAST_STIFFNESS = 1e-12
OVERSHOOT = 1.25  # noise in the gradients makes every step fall short
LONGEST_STEP = 1.5
SETTLED = 0.6  # a step shorter than this may be the last
LEAST_NOISE = 0.01  # the variance that a match is assumed to have besides its residuals'

# `refine` and `assess`. Steps are matrices that act on the template, whose sides run from -1 to 1.
EDGE_RAMP = 0.5  # pixels, over which the image's weight rises from its outermost centres
LONGEST_CHANGE = 0.5  # of a step, in Frobenius's norm
SERIES_TERMS = 12  # of its exponential, which is then right to 2e-14
RIDGE_OF_MISFIT = 1e-3  # what holds the directions that the template does not: a share of the sum
RIDGE_OF_TRACE = 1e-7  # of the errors, and one of the normal matrix that outweighs its rounding
LEAST_THICKNESS = 5e-5  # of a shape, over its extent, so that it is valid in float32
ROUNDED_THICKNESS = 1e-6  # more, over its largest coordinate, so that rounding cannot flatten it

# Antialiasing
PROBES_IN_IMAGE = 64  # the budget of one pixel at one level
PROBES_IN_VOLUME = 192
LONGEST_SIDE = 1048576  # of a footprint, in pixels
PYRAMID_MARGIN = 5  # in a level's pixels: how far from a probe lie those that its taps are made of

# `paste`
PASTE_MARGIN = 2  # pixels round a quad's bounding box, where its soft edge is cut off
CLEAR = 7e-6  # an opacity up to this, half a 16-bit level, may be rounding: the colour stays

# `jitter`
LEAST_TURN = 0.02  # of the output's area: twice that of the triangle at any corner
SAFE_JITTER = 0.6  # beyond a distortion of 2/3 a draw can be concave; this share of it never is

# `visible`, and the hard edges of `paste`
LABEL_SLACK = 1e-3  # pixels; a point so near an edge is on it

# `overlap` and `measurable`
MOST_DENT = 1e-3  # of a corner that is in line but for rounding: radians, or of a cuboid's width
LEAST_RUN = 1e-200  # an edge that spans less along x is upright
TIE_ROUNDINGS = 256.0  # two planes, areas or volumes that differ by no more are the same
MOST_TWIST = 0.05  # of a cuboid's longest diagonal: the distance of a face's corners from its plane
MOST_THIN_TWIST = 0.125  # the same, of the cuboid's width across that face
LEAST_FACE = 1e-5  # of the opposite face's width: a narrower face is a rounded point or edge

# `fit`. Its faults, in the order in which they are looked for; 0 is none.
BAD_WEIGHTS = 1
TOO_FEW = 2
SRC_NOT_FINITE = 3
SRC_DEGENERATE = 4
DST_NOT_FINITE = 5
DST_DEGENERATE = 6
FOLDED = 7
NO_ROTATION = 8
NO_MINIMUM = 9
# Its search. A tilt is the last row of a matrix, in whitened coordinates.
MOST_DESCENTS = 40  # steps from one start
GAUSS_STEPS = 3  # the first ones, which leave out the residuals' curvature
STILL_GAIN = 1e-9  # of the cost: a descent ends when a step would gain less,
SETTLED_GAIN = 1e-14  # and has found a minimum if Newton's second step from there does
ZERO_COST = 1e-26  # is rounding
# The first start's misfit is its cost over the destination's least variance and the pairs' number.
MOST_SURE = 1000.0  # the most pairs that count for that
CLOSE_FIT = 1e-4  # a smaller misfit needs no other start,
FAIR_FIT = 1e-3  # and one below this only two: no tilt, and the homogeneous linear solution's
HOMOGENEOUS_SHIFT = 1e-6  # of the inverse iteration that finds that
HOMOGENEOUS_STEPS = 24
SPIRAL_STARTS = 12.0  # the other starts lie on a spiral of tilts,
SPIRAL_WORK = 1200.0  # with fewer of them if they times the pairs would be more than this
SPIRAL_START = 0.5
SPIRAL_GROWTH = 1.16
SPIRAL_TURN = 2.399963  # the golden angle
NEAR_HORIZON = 1e-3  # an unused point of less weight is given 1, since it may lie anywhere
SQUARINGS = 56  # isolate an eigenvector, however near float64 lets the next eigenvalue be
CLEAR_GAIN = 0.99  # a later start's cost must be below this share of the best

# `consensus`. Lengths are in thresholds.
CELL = 1.0  # matches in the four cells of this side round a point share one vote
LEAST_TRIANGLE = 4.0  # twice the area of three points of a sample; in space, a distance squared
SCORE_REACH = 1.5  # beyond this error a match adds nothing to a map's score
LINE_WIDTH = 1.5
LINE_SHARE = 0.6  # of the inliers: if more lie on a line, the search is repeated without its votes
MISS_CHANCE = 1e-3  # of not having drawn a sample of inliers, at which a search stops
FALSE_ALARMS = 1e-2  # the expected number of chance maps with as much support as one that is found
MOST_MAPS = 1e6  # that a search can be said to have tried
LEAST_TRIALS = 64.0
WIDEST_REACH = 8.0  # of the first refit of a sample's map, which may be right only near the sample
PROMISING = 0.9  # a sample's map is refined if it scores this share of the record
SETTLING = 4  # the most rounds of fitting to the inliers and choosing them anew
LINE_TRIALS = 24
LEAST_TIER = 16  # matches, in the smallest set of best-scored ones that is sampled
SRC_SPREAD = 64.0  # the source is scaled to the destination's spread, or to at least this
MOST_SRC_SPREAD = 1e6
GLANCE = 31  # matches, whose places stand for those of all
FAR_GAPS = 256.0  # times a typical point's nearest distance: so far from it, outliers set the scale
USUAL_GAPS = 16.0  # and this many then stand for the source's spread
RADII = 8  # within which evidence is weighed: the threshold, and each smaller than the last
RADIUS_STEP = 3.0
SURE_LOG_ALARMS = -30.0  # with so few, no more evidence is sought
SURE_VOTES = 32.0  # nor with so many: chance gives a map a few at most, however the matches crowd
SCALES = 5  # the most thresholds to search at, where the one given blurs the matches together
SCALE_STEP = 4.0
LINE_LOG_ALARMS = -25.0  # to beat at finer thresholds, where a line offers many coincidences
LEAST_SPREAD = 8.0  # of the destination, at any of them but the first
CROWDED = 0.8  # of the votes that the matches would have at the next scale
NATURAL = 0.7  # a finer threshold keeps this share of the inliers, or is finer than the noise
MEANINGFUL_SPREAD = 2.0  # a threshold that leaves the destination less says nothing of inliers:
NOISE_REACH = 2.0  # they are then those within so many of the finest that is not below the noise

# A cell of a mesh also holds the points that lie within so many epsilons, times its largest
# coordinate, of its edges. Rounding then leaves no cracks, and its vertices and edges belong to it.
CELL_SLACK = 4

# A point is in front of a camera if its homogeneous weight is above this, under a matrix whose
# weights are about 1. Nearer to the horizon, derivatives would overflow.
LEAST_WEIGHT = 2.0**-32

POSE_STEPS = 40  # at most, from each start of `plane_pose`

# "nearest" sends a position halfway between two pixels to the later one. So that rounding cannot
# split the ties of a quarter turn, it first adds side / (TIE_SCALE + TIE_CAP * side) to a position:
# a few of float32's steps at the far edge of the image, but never over 1 / TIE_CAP of a pixel.
TIE_SCALE = 2**22
TIE_CAP = 2**8
