# Zimmermann's iteration. The compiled counterpart of iteration.py and geodesic_search.py.

from libc.math cimport M_PI, NAN, fmax, fmin, isnan, sqrt

from stiefel_canonical._core import certificates, iteration

cdef enum:
    # Each pair is limited to min(p + EXTRA_ITERATIONS, MAX_ITERATIONS) matrix logarithms.
    EXTRA_ITERATIONS = 16
    MAX_ITERATIONS = 48

cdef double TOLERANCE = iteration.TOLERANCE
cdef double ENTRY_ROUNDING_ERROR = iteration.ENTRY_ROUNDING_ERROR
cdef double OBJECTIVE_ROUNDING_ERROR = iteration.OBJECTIVE_ROUNDING_ERROR
cdef double SHRINK_THRESHOLD = iteration.SHRINK_THRESHOLD
cdef double EXPAND_THRESHOLD = iteration.EXPAND_THRESHOLD
cdef double REAL_INJECTIVITY_RADIUS = certificates.REAL_INJECTIVITY_RADIUS
cdef double COMPLEX_INJECTIVITY_RADIUS = certificates.COMPLEX_INJECTIVITY_RADIUS
# Switch to Newton steps once an L-BFGS step multiplies ‖C‖ by more than this factor.
cdef double MAX_LBFGS_RATE = 0.2
# Steps of larger norm use the Cayley map, as the NumPy code does, so that both converge
# to the same local minimum.
cdef double MAX_EXP_STEP_NORM = 0.1
# The certificate proves a minimum if the least curvature of its bound exceeds this value.
cdef double MIN_CONVEXITY = 0.02
# The series derives each angle from its cosine, which loses a digit above this angle.
cdef double MAX_UNREFINED_ANGLE = 2.2


cdef struct Iterate:
    Matrix V, L
    Matrix S  # The lower right block of |L| cot |L|. Valid unless has_planes.
    InvariantPlanes planes  # The invariant planes of L. Valid if has_planes.
    bint has_planes
    double half_chord  # A bound on ‖V − I‖₂ / 2, or NaN if it must be computed.
    double angle_bound, objective, residual


cdef Iterate allocate_iterate(Scratch* s, Matrix V, Matrix L, int p) noexcept nogil:
    cdef int m = V.rows
    cdef Matrix S = empty(s, m - p, m - p), Zh = empty(s, m, m)
    cdef InvariantPlanes planes = InvariantPlanes(Zh, empty(s, 1, m).data)
    return Iterate(V, L, S, planes, False, NAN, NAN, NAN, NAN)


cdef bint evaluate_iterate(Scratch s, Iterate* point, bint needs_planes) noexcept nogil:
    """Set point.L = log(point.V) and the derived fields. Return False at an angle of π."""
    cdef int q = point.S.rows, p = point.V.rows - q
    if isnan(point.half_chord) and not needs_planes:
        point.half_chord = bound_half_chord(s, point.V)
    cdef int width = get_series_width(point.half_chord * point.half_chord)
    point.has_planes = needs_planes or width > MAX_WIDTH
    if point.has_planes:
        point.angle_bound = log_by_eigh(s, point.V, point.L, point.planes)
    else:
        point.angle_bound = log_by_series(s, point.V, point.L, point.S, width)
    if isnan(point.angle_bound):
        return False
    point.objective = inner(point.L, point.L) / 2
    point.residual = frobenius_norm(get_block(point.L, p, p, q, q))
    return True


cdef void rotate_completion(
    Scratch s, Iterate* trial, Iterate* current, Matrix X
) noexcept nogil:
    """Set trial.V to current.V diag(I, expm X), to second order, and bound its angles."""
    cdef int m = trial.V.rows, q = X.rows
    cdef double step_norm = frobenius_norm(X)
    cdef bint is_short = step_norm <= MAX_EXP_STEP_NORM
    cdef Matrix R = exp_skew(&s, X, step_norm) if is_short else cayley(&s, X)
    cdef Matrix completion = get_block(current.V, 0, m - q, m, q)
    gemm(get_block(trial.V, 0, m - q, m, q), 0, 1, completion, R)
    # The triangle inequality gives a new bound, unless that would widen the series.
    cdef double old = current.half_chord, new = old + step_norm / 2
    cdef bint has_same_width = get_series_width(new * new) == get_series_width(old * old)
    trial.half_chord = new if is_short and has_same_width else NAN


cdef bint is_local_minimum(Scratch s, Iterate* point) noexcept nogil:
    """Return whether a certificate or the Hessian shows a minimum. Overwrites point.S."""
    cdef int q = point.S.rows
    cdef double radius = REAL_INJECTIVITY_RADIUS
    cdef double* values = empty(&s, 1, q).data
    if s.part_count == 2:
        radius = COMPLEX_INJECTIVITY_RADIUS
    if point.objective < radius * radius or point.angle_bound <= M_PI / 2:
        return True
    if q * s.part_count <= 1:  # The completion is unique.
        return True
    if not point.has_planes:
        if not eigh(s, point.S, values):
            return False
        # A real rotation moves eigenvectors in pairs, so average the two least eigenvalues.
        if (values[0] + values[2 - s.part_count]) / 2 > MIN_CONVEXITY:
            return True
        if not evaluate_iterate(s, point, True):
            return False
    cdef CompletionHessian H = build_hessian(&s, point.L, point.planes, point.V.rows - q)
    return has_positive_curvature(s, H)


cdef double compute_trust_region_step(
    Scratch s, Iterate* point, Matrix X, double radius, double tolerance
) noexcept nogil:
    """Set X to a Newton step of norm at most radius. Return the predicted decrease."""
    cdef int q = X.rows, p = point.V.rows - q
    cdef double target = fmax(point.residual * fmin(point.residual, 0.1), tolerance / 2)
    cdef CompletionHessian H = build_hessian(&s, point.L, point.planes, p)
    return truncated_cg(s, H, X, get_block(point.L, p, p, q, q), radius, target)


cdef double run_iteration(
    Scratch s, Matrix V, Matrix L, int p, double* residuals
) noexcept nogil:
    """Rotate the last columns of V until L = log V has C = 0, at a local minimum.

    Return a bound on the angles, or NaN. residuals[i] receives ‖C‖ after logarithm i.
    """
    cdef int i, m = V.rows, q = m - p, secant_count = 0
    cdef Iterate current = allocate_iterate(&s, V, L, p)
    cdef Matrix X, B, C, change, V_copy = copy_scaled(empty(&s, m, m), 1, V)
    cdef Iterate trial = allocate_iterate(&s, V_copy, empty(&s, m, m), p)
    cdef Secant secants[MAX_ITERATIONS]
    cdef double rounding_error, tolerance, decrease, predicted = 0, radius = 0
    if not evaluate_iterate(s, &current, False):
        return NAN
    for i in range(min(EXTRA_ITERATIONS + p, <int>MAX_ITERATIONS)):
        residuals[i] = current.residual
        rounding_error = current.angle_bound * ENTRY_ROUNDING_ERROR * sqrt(m * q)
        tolerance = fmax(rounding_error, TOLERANCE)
        if current.residual <= tolerance:
            return finalize_iterate(s, &current, V, L)
        if radius == 0 and current.has_planes and i > 0:
            radius = sqrt(q)
        if radius > 0 and not (current.has_planes or evaluate_iterate(s, &current, True)):
            return NAN
        X, C = empty(&s, q, q), get_block(current.L, p, p, q, q)
        if radius > 0:
            predicted = compute_trust_region_step(s, &current, X, radius, tolerance)
        else:
            B = get_block(current.L, p, 0, q, p)
            compute_lbfgs_step(s, X, B, C, secants, secant_count)
        rotate_completion(s, &trial, &current, X)
        if not evaluate_iterate(s, &trial, radius > 0):
            return NAN

        # Near the minimum the decrease is below the rounding error of f, so allow for that.
        decrease = current.objective * (1 + OBJECTIVE_ROUNDING_ERROR) - trial.objective
        if radius > 0:
            radius = update_trust_radius(radius, frobenius_norm(X), decrease, predicted)
        elif decrease < 0 or trial.residual > MAX_LBFGS_RATE * current.residual:
            radius = sqrt(q)
        else:  # ‖C‖ has decreased, so the curvature along X is positive.
            change = axpby(empty(&s, q, q), 1, get_block(trial.L, p, p, q, q), -1, C)
            secants[secant_count] = Secant(X, change, inner(X, change))
            secant_count = secant_count + 1 if secants[secant_count].curvature > 0 else 0
        if decrease >= 0:
            current, trial = trial, current
    return NAN


cdef inline double update_trust_radius(
    double radius, double step_norm, double decrease, double predicted
) noexcept nogil:
    """Return the next trust radius, from the actual and the predicted decrease."""
    if decrease < SHRINK_THRESHOLD * predicted:
        return 0.25 * step_norm
    if decrease > EXPAND_THRESHOLD * predicted:
        return fmax(radius, 2 * step_norm)
    return radius


cdef double finalize_iterate(Scratch s, Iterate* point, Matrix V, Matrix L) noexcept nogil:
    """Copy a converged point to V and L. Return NaN unless it is an accurate minimum."""
    if not is_local_minimum(s, point):
        return NAN
    if not point.has_planes and point.angle_bound > MAX_UNREFINED_ANGLE:
        refine_log(s, point.V, point.L, point.angle_bound)
    copy_scaled(V, 1, point.V)
    copy_scaled(L, 1, point.L)
    return point.angle_bound


cdef double find_shortest_geodesic(
    Scratch s, Matrix V, Matrix L, int p, double* residuals
) noexcept nogil:
    """Complete the first p columns of V to a rotation, and call run_iteration on it."""
    cdef Matrix M = get_block(V, 0, 0, p, p)
    if has_angle_near_pi(s, M) or not build_procrustes_completion(s, V, p):
        return NAN
    return run_iteration(s, V, L, p, residuals)
