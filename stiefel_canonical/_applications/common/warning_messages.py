"""``AlignmentWarning`` messages."""

import numpy as np

from ..._core.matrices import Array
from ..._errors import AlignmentWarning

#: Maximum number of sample pairs that a warning lists.
_MAX_REPORTED_PAIRS = 6
POD_HINT = (
    "For POD bases, first pass their singular_values, since low-weight modes often vary "
    "rapidly and are negligible."
)


def append_sample_pairs(warning: UserWarning, first: Array, second: Array) -> UserWarning:
    """Return ``warning`` with the pairs ``(first[i], second[i])`` for i > 0 appended."""
    pairs = [f"({i}, {j})" for i, j in np.c_[first, second][1:_MAX_REPORTED_PAIRS]]
    if not pairs:
        return warning
    if len(first) > _MAX_REPORTED_PAIRS:
        pairs.append(f"and {len(first) - _MAX_REPORTED_PAIRS} more")
    return type(warning)(f"{warning} Other such pairs of points: {', '.join(pairs)}.")


def make_unaligned_warning(
    index: int, other_name: str, options: str, *, signs_differ: bool
) -> AlignmentWarning:
    """Return the warning that ``points[index]`` needs ``align`` with ``options``."""
    details = (
        f"is swapped relative to {other_name}, and only the order differs. If the order is "
        f"arbitrary, pass the frames through align{options}. If it is meaningful"
    )
    if signs_differ:
        details = (
            f"is reversed or swapped relative to {other_name}. Frames from an SVD or eigh "
            f"have arbitrary signs and order. Pass them through align first{options}, and "
            "add by='sign' if their order is meaningful. If signs and order are both "
            "meaningful, as in rotation matrices"
        )
    return AlignmentWarning(
        f"The frames look unaligned: a column of points[{index}] {details}, change "
        "nothing: the frames are used as given, and warnings.filterwarnings('ignore', 'The "
        "frames look unaligned') silences this. If only spans matter, use subspace=True."
    )


def make_swap_warning(first: int, second: int, hint: str) -> AlignmentWarning:
    """Return the warning that ``align`` swapped columns with separated eigenvalues."""
    return AlignmentWarning(
        f"The frames turn so far that two columns were swapped, from points[{first}] to "
        f"points[{second}], although their eigenvalues remain well separated. {hint}"
    )


def make_unalignable_warning(first: int, second: int) -> AlignmentWarning:
    """Return the warning that aligned frames do not match all their neighbors."""
    return AlignmentWarning(
        f"The frames cannot all match their neighbours: a column of points[{second}] is "
        f"reversed or swapped relative to points[{first}], and align cannot correct that. "
        "Sample more densely. If modes change sign around a conical intersection, use "
        "subspace=True."
    )


def make_discontinuity_warning(
    first: int,
    second: int,
    angle: float,
    *,
    is_subspace: bool,
    is_right_angle: bool,
    closes_period: bool,
    error_fraction: float | None,
) -> AlignmentWarning:
    """Return the warning of a discontinuity. ``error_fraction`` is for weighted bases."""
    pair = f"points[{first}] and points[{second}]"
    if is_right_angle:
        details = f"{pair} have spans that are nearly at right angles in some direction"
    else:
        details = f"{pair} are {angle:.2g} radians apart, far more than their neighbors"
    if not closes_period:
        hint = (
            "Most likely a mode crosses the cut-off there: keep more modes. If the samples "
            "do vary that fast, sample more densely."
        )
        if not is_subspace:
            hint += (
                " Frames from an SVD or eigh need align first; if an eigenvalue is "
                "repeated there, with eigenvalues= and reference='previous'."
            )
    elif is_subspace:
        hint = "This step closes the period, so check period, or sample more densely."
    else:
        hint = (
            "This step closes the period. Aligned eigenvectors acquire a geometric "
            "(Berry) phase, and are periodic only as spans: pass subspace=True, for each "
            "mode separately if they must not mix. Otherwise check period."
        )
    consequence = "are unreliable"
    if error_fraction is not None:
        consequence = f"can have an error of about {error_fraction:.0%} of the norm"
    elif is_subspace:
        hint += f" {POD_HINT}"
    return AlignmentWarning(
        f"The samples jump: {details}, so values between them {consequence}. {hint}"
    )


def make_nonperiodic_warning(last: int, first: int) -> AlignmentWarning:
    """Return the warning that aligned frames do not match across the period boundary."""
    return AlignmentWarning(
        f"The frames do not close up after one period: a column of points[{last}] is "
        f"reversed or swapped relative to points[{first}]. Such modes are periodic only as "
        "spans, so pass subspace=True, or sample over a multiple of period after which "
        "they repeat."
    )


def make_gauge_warning(
    first: int, second: int, *, affects_subspaces: bool
) -> AlignmentWarning:
    """Return the warning that no continuous basis was found on a grid."""
    consequence = "That does not affect the spans, but their basis may jump there."
    if affects_subspaces:
        consequence = (
            "So the spans near there are wrong, since method='bspline' and singular_values "
            "interpolate the bases. Use method='spline', without singular_values."
        )
    return AlignmentWarning(
        f"The bases twist: those transported to points[{first}] and to its neighbor "
        f"points[{second}] differ by a rotation. {consequence} Around a conical "
        "intersection, or for a band with a nonzero Chern number, no basis is continuous. "
        "Otherwise sample more densely, or put the parameter along which the spans rotate "
        "furthest first."
    )
