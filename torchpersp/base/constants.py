"""The numbers that all backends must agree on.

The build runs this file by itself, and gives the C++ each of them as a double.
"""

# Validity. The two tolerances for cuboids are fractions of the cuboid's diameter.
CUBOID_TOLERANCE = 1e-3  # The vertices may lie this far from a projective cuboid.
# The closed form may miss a vertex by this much. On a thin cuboid it magnifies errors.
MAP_TOLERANCE = 5e-3
# A determinant or a denominator counts as zero if it is within this many rounding errors of it.
ROUNDINGS = 4.0

# The bounds of `decode`. Saved modules depend on them. A *radius* is the root mean square distance
# of the base's vertices from their centre.
MOST_SHIFT = 160.0  # in radii
MOST_SIZE = 32.0
MOST_ASPECT = 6.0
MOST_SHEAR = 2.0
# The corners' denominators then differ by up to (1 + 0.98) / (1 - 0.98) = 99 times.
MOST_TILT = 0.98
SATURATED = 1e4  # Beyond this size, a bounded parameter changes nothing more.
# One step of a constrained shape changes a vertex's denominator by at most this much.
MOST_STEP_TILT = 0.7
NO_LIMIT = 1e6  # This stands for infinity among the limits of such a step.
LEAST_RATE = 1e-9  # A vertex that such a step moves by fewer radii than this counts as at rest.

# `keep_valid`. Saved modules depend on these too. A quad is stopped short of the first degenerate
# quad on the way from its base, by a *margin* that is a fraction of that way.
LEAST_MARGIN = 0.02
# The margin grows by this, times the fraction of the base's area that the degenerate quad has.
AREA_MARGIN = 0.3
MOST_AREA = 0.5  # That fraction is capped at the area of a triangle of the base's corners.
MARGIN_USED = 0.9  # The quads that are drawn back use up to this fraction of the margin.
ROOT_ROUNDING = 0.02  # The square root's infinite slope at zero is rounded off over this width.
# This sets how quickly a corner stops counting once it only passes near a collapse.
TURN_RELIEF = 4.0
# Offsets are capped at this many extents of the base, to keep their products in range.
FARTHEST_OFFSET = 1e6

# `photometric`
# A larger value of weight zero is treated as missing, since its square may overflow.
LARGEST_UNUSED = 1e15
# An image is blank if it varies by no more than this many rounding errors of its mean.
BLANK_ROUNDINGS = 16.0
LEAST_VARIANCE = 1e-30  # An image with less variance is blank too, however small its mean.

# `shortfall`
# A masked loss is penalised if less than this fraction of the item's weight is visible.
LEAST_VISIBLE = 0.1
RANGE_PROBES = 32  # An image's range is estimated from this many pixels along each side.
WORST_LOSS = 1e30  # The penalty is capped here, so that its gradient is finite.

# `features` and `descend`, which `align` uses. Lengths are in pixels.
NOISE = 0.6  # Detail finer than a Gaussian of this standard deviation is removed as noise.
LIGHTING = 2.25  # Detail coarser than a Gaussian of this standard deviation is removed as lighting.
GAUSSIAN_REACH = 4.0  # Gaussian filters end at this many standard deviations.
# This fraction of the mean energy is added to local contrast, so that flat regions' noise counts
# little.
CONTRAST_FLOOR = 0.03
TINY = 1e-30
# A patch with this fraction of the mean squared residual keeps a quarter of its weight.
OUTLIER_MISFIT = 0.3
LEAST_MISFIT = 1e-6
# Such a patch is a Gaussian window. Its standard deviation is the template's side over
# PATCHES_ACROSS, but between these two bounds.
LEAST_PATCH = 2.0
MOST_PATCH = 5.0
PATCHES_ACROSS = 24.0
# The perspective terms get this much more damping, since they diverge the most easily.
PERSPECTIVE_BRAKE = 11.0
LEAST_STIFFNESS = 1e-12
# Steps are lengthened by this factor, since noise in the gradients makes them fall short.
OVERSHOOT = 1.25
LONGEST_STEP = 1.5
SETTLED = 0.6  # A step shorter than this may be the last.
LEAST_NOISE = 0.01  # A match is assumed to have this variance besides that of its residuals.

# `refine` and `assess`. Steps are matrices that act on the template, whose sides run from -1 to 1.
# The image's weight rises from 0 to 1 over this many pixels, from its outermost pixel centres.
EDGE_RAMP = 0.5
LONGEST_CHANGE = 0.5  # A step's Frobenius norm is limited to this.
# With this many terms, the series of a step's matrix exponential is right to 2e-14.
SERIES_TERMS = 12
# A ridge on the normal matrix holds still the directions that the template does not constrain. It
# is this fraction of the sum of the errors,
RIDGE_OF_MISFIT = 1e-3
# plus this fraction of the normal matrix's trace, which outweighs the matrix's rounding.
RIDGE_OF_TRACE = 1e-7
# A shape stays this thick, as a fraction of its extent, so that it is valid in float32.
LEAST_THICKNESS = 5e-5
# This fraction of its largest coordinate is added, so that rounding cannot flatten it.
ROUNDED_THICKNESS = 1e-6

# Antialiasing. A pixel's *footprint* is the parallelogram that it covers in the image, and a
# *probe* is one of the samples that are averaged over it.
PROBES_IN_IMAGE = 64  # One pixel takes at most this many probes at one level of the pyramid.
PROBES_IN_VOLUME = 192
LONGEST_SIDE = 1048576  # A footprint's sides are capped at this many pixels.
# A probe's value depends on no pixel that lies further from it than this many of its level's
# pixels.
PYRAMID_MARGIN = 5

# `paste`
PASTE_MARGIN = 2  # The soft edge is cut off this many pixels outside a quad's bounding box.
# An opacity below half a 16-bit level may be rounding error, so the canvas keeps its colour there.
CLEAR = 7e-6

# `jitter`
# Twice the area of the triangle at each corner must be at least this fraction of the output's area.
LEAST_TURN = 0.02
# Beyond a distortion of 2/3 a random quad can be concave. Scaled by this, it never is.
SAFE_JITTER = 0.6

# `visible`, and the hard edges of `paste`
LABEL_SLACK = 1e-3  # A point within this many pixels of an edge is on it.

# `overlap` and `measurable`
# A corner may be concave by this much and still count as straight. For a quad it is an angle in
# radians, and for a cuboid a fraction of its width.
MOST_DENT = 1e-3
LEAST_RUN = 1e-200  # An edge that spans less than this along x counts as vertical.
# Two planes, areas or volumes are equal if they differ by at most this many rounding errors.
TIE_ROUNDINGS = 256.0
# A face's corners may lie this far from its plane, as a fraction of the cuboid's longest diagonal,
MOST_TWIST = 0.05
MOST_THIN_TWIST = 0.125  # and this far as a fraction of the cuboid's width across that face.
# A face with less than this fraction of the opposite face's width is a point or an edge.
LEAST_FACE = 1e-5

# `fit`. These are its error codes, in the order in which they are checked; 0 means success.
BAD_WEIGHTS = 1
TOO_FEW = 2
SRC_NOT_FINITE = 3
SRC_DEGENERATE = 4
DST_NOT_FINITE = 5
DST_DEGENERATE = 6
FOLDED = 7
NO_ROTATION = 8
NO_MINIMUM = 9
# The search of a perspective fit. A *tilt* is the last row of a matrix, in whitened coordinates.
MOST_DESCENTS = 40  # A descent from one start takes at most this many steps.
GAUSS_STEPS = 3  # The first steps are Gauss-Newton's, and the later ones Newton's.
STILL_GAIN = 1e-9  # A descent ends when a step would gain less than this fraction of the cost.
# It has found a minimum if the second Newton step from there would gain less than this fraction.
SETTLED_GAIN = 1e-14
ZERO_COST = 1e-26  # A cost below this is rounding error.
# How many starts are tried depends on the first start's *misfit*. That is its cost, divided by the
# destination's least variance and by the number of pairs.
MOST_SURE = 1000.0  # The number of pairs is capped at this there.
CLOSE_FIT = 1e-4  # A smaller misfit needs no other start.
# A smaller misfit needs only two more: no tilt, and the tilt of the homogeneous linear solution.
FAIR_FIT = 1e-3
HOMOGENEOUS_SHIFT = 1e-6  # This is the shift of the inverse iteration that finds that solution.
HOMOGENEOUS_STEPS = 24
SPIRAL_STARTS = 12.0  # Any further starts lie on a spiral of tilts.
# Fewer of them are tried if their number times that of the pairs would exceed this.
SPIRAL_WORK = 1200.0
SPIRAL_START = 0.5
SPIRAL_GROWTH = 1.16
SPIRAL_TURN = 2.399963  # the golden angle
# A point of weight zero may lie anywhere, so a denominator of it below this is replaced by 1.
NEAR_HORIZON = 1e-3
# This many squarings of a matrix isolate its leading eigenvector, however close the next eigenvalue
# is in float64.
SQUARINGS = 56
CLEAR_GAIN = 0.99  # A later start wins only if its cost is below this fraction of the best so far.

# `consensus`, the RANSAC search of `robust_fit`. Lengths are in units of the inlier threshold.
# Matches that crowd together share one vote: those in the four grid cells of this side round a
# point.
CELL = 1.0
# Twice the area of three points of a sample must reach this. In 3-D it is a squared distance.
LEAST_TRIANGLE = 4.0
SCORE_REACH = 1.5  # A match with a larger error adds nothing to a map's score.
LINE_WIDTH = 1.5
# If more than this fraction of the inliers lie on a line, the search is repeated without their
# votes.
LINE_SHARE = 0.6
# A search stops once the chance that it has drawn no sample of inliers falls below this.
MISS_CHANCE = 1e-3
# A map is found only if chance alone is expected to give fewer maps than this with as much support.
FALSE_ALARMS = 1e-2
MOST_MAPS = 1e6  # In that expectation, the number of maps tried is capped at this.
LEAST_TRIALS = 64.0
# The first refit of a sample's map takes matches up to this error, since the map may be right only
# near the sample.
WIDEST_REACH = 8.0
PROMISING = 0.9  # A sample's map is refined if it reaches this fraction of the best score.
SETTLING = 4  # Fitting to the inliers and choosing them anew is repeated at most this often.
LINE_TRIALS = 24
# Samples are drawn from growing sets of the best-scored matches. This is the smallest set's size.
LEAST_TIER = 16
SRC_SPREAD = 64.0  # The source is scaled to have the destination's spread, but at least this one.
MOST_SRC_SPREAD = 1e6
GLANCE = 31  # Spreads are estimated from this many matches.
# If the source's spread is over this many typical distances between neighbours, far outliers have
# set it.
FAR_GAPS = 256.0
USUAL_GAPS = 16.0  # This many such distances are then taken as the spread instead.
# Evidence is weighed within this many radii. They start at the threshold, and shrink by
# RADIUS_STEP.
RADII = 8
RADIUS_STEP = 3.0
# With fewer expected false alarms than e to this power, no more evidence is sought.
SURE_LOG_ALARMS = -30.0
SURE_VOTES = 32.0  # Nor is any sought with this many votes, since chance gives a map only a few.
# If the given threshold blurs the matches together, the search tries up to this many smaller ones.
SCALES = 5
SCALE_STEP = 4.0
# At those, a line of matches offers many coincidences, so a map must beat this log of false alarms.
LINE_LOG_ALARMS = -25.0
LEAST_SPREAD = 8.0  # The destination must have this spread at every threshold but the first.
# Matches are crowded if they have less than this fraction of their votes at the next threshold.
CROWDED = 0.8
# A smaller threshold that keeps less than this fraction of the inliers is below the noise.
NATURAL = 0.7
# If the destination's spread is below this, the threshold is too large to tell inliers from
# outliers.
MEANINGFUL_SPREAD = 2.0
# The inliers are then the matches within this many times the smallest threshold above the noise.
NOISE_REACH = 2.0

# A cell of a mesh also holds the points that lie within so many epsilons, times its largest
# coordinate, of its edges. Rounding then leaves no cracks, and its vertices and edges belong to it.
CELL_SLACK = 4

# A point is in front of a camera if its denominator is above this, under a matrix whose
# denominators are about 1. Nearer to the horizon, derivatives would overflow.
LEAST_DENOMINATOR = 2.0**-32

POSE_STEPS = 40  # `plane_pose` takes at most this many steps from each start.

# "nearest" sends a position halfway between two pixels to the later one. So that rounding cannot
# split the ties of a quarter turn, it first adds side / (TIE_SCALE + TIE_CAP * side) to a position:
# a few of float32's steps at the far edge of the image, but never over 1 / TIE_CAP of a pixel.
TIE_SCALE = 2**22
TIE_CAP = 2**8
