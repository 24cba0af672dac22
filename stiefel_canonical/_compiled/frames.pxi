# Conversion between frames and coordinates. The compiled counterpart of frames.py,
# basis.py, logarithm.py, exponential.py and retractions.py.

from libc.math cimport INFINITY, NAN, fmax, isnan, sqrt

from stiefel_canonical._geometry import frames

cdef double ROUNDING_DEFECT = frames.ROUNDING_DEFECT
cdef double MAX_CHOLESKY_SPREAD = matrices.MAX_CHOLESKY_SPREAD
# 1% stricter than the NumPy code, so that all borderline input falls back to it.
cdef double MAX_DEFECT = 0.99 * frames.MAX_DEFECT
cdef double TANGENT_RTOL = 0.99 * frames.TANGENT_RTOL
cdef double TANGENT_ATOL = 0.99 * frames.TANGENT_ATOL
# Stricter than validate_iterate, which a compiled retraction bypasses.
cdef double MAX_ITERATE_DEFECT = 1e-6
# Steps with a larger bound on their spectral norm fall back to the NumPy code.
cdef double MAX_STEP_NORM = 5.0
# If less than this fraction of a long chord is normal to U, as after a sign flip, NN has
# lost digits to cancellation. It is then recomputed from the explicit normal part.
cdef double MIN_NORMAL_FRACTION = 0.25
# For n < 2p, this relative eigenvalue of NN separates its n − p directions from noise.
cdef double MIN_NORMAL_EIGENVALUE = 1e-4
# Amplifying the rounding error of a Gram matrix by this factor gives an error of 1e-13.
cdef double MAX_AMPLIFICATION = 2e3


cdef struct StepGrams:  # X = U C + (a normal part whose Gram matrix is NN)
    Matrix U, X, UU, UX, XX, C, NN


cdef StepGrams compute_step_grams(Scratch* s, Matrix U, Matrix X) noexcept nogil:
    cdef int p = U.columns
    cdef Matrix UU = gram(s, U), UX = matmul(s, adjoint(U), X), XX = gram(s, X)
    cdef Matrix C = copy_scaled(empty(s, p, p), 2, UX)
    cdef Matrix NN = copy_scaled(empty(s, p, p), 1, XX)
    gemm(C, 1, -1, UU, UX)  # (Uᴴ U)⁻¹ Uᴴ X, to first order
    gemm(NN, 1, -1, adjoint(UX), C)
    return StepGrams(U, X, UU, UX, XX, C, NN)


cdef bint reorthonormalize_frame(Scratch* s, Matrix* U, Matrix UU) noexcept nogil:
    """Replace U by its polar factor. Return False if UU = Uᴴ U is not near the identity."""
    cdef int i, k = 0, p = UU.rows
    cdef Matrix defect = shift_diagonal(copy_scaled(empty(s, p, p), 1, UU), -1)
    if frobenius_norm(defect) <= ROUNDING_DEFECT * sqrt(p):
        return True
    for i in range(p * p):
        if not frobenius_norm(get_block(defect, i // p, i % p, 1, 1)) <= MAX_DEFECT:
            return False
    cdef Matrix inverse_sqrt = shift_diagonal(zeros(s, p, p), 1)
    cdef Matrix term = shift_diagonal(zeros(s, p, p), 1)
    cdef Matrix buffer = empty(s, p, p)
    # Sum the binomial series of (I + defect)^−½.
    while frobenius_norm(term) * frobenius_norm(defect) > EPS / 4:
        k += 1
        gemm(buffer, 0, (0.5 - k) / k, term, defect)
        term, buffer = buffer, term
        axpby(inverse_sqrt, 1, inverse_sqrt, 1, term)
    U[0] = matmul(s, U[0], inverse_sqrt)
    return True


cdef bint compute_chord_grams(
    Scratch* s, StepGrams* step, Matrix U, Matrix W
) noexcept nogil:
    """Set step to the Gram matrices of W − U, after reorthonormalizing U and W."""
    cdef Matrix new_U = U, new_W = W, X = empty(s, U.rows, U.columns)
    step[0] = compute_step_grams(s, U, axpby(X, 1, W, -1, U))
    cdef Matrix WW = empty(s, U.columns, U.columns)
    axpby(WW, 1, step.UX, 1, adjoint(step.UX))
    axpby(WW, 1, axpby(WW, 1, WW, 1, step.XX), 1, step.UU)
    if not reorthonormalize_frame(s, &new_U, step.UU):
        return False
    if not reorthonormalize_frame(s, &new_W, WW):
        return False
    if new_U.data != U.data or new_W.data != W.data:
        step[0] = compute_step_grams(s, new_U, axpby(X, 1, new_W, -1, new_U))
    return True


cdef void lift(StepGrams step, Matrix A, Matrix G, Matrix result) noexcept nogil:
    """Set result to U A + (X − U C) G. Overwrites A."""
    gemm(A, 1, -1, step.C, G)
    gemm(result, 0, 1, step.U, A)
    gemm(result, 1, 1, step.X, G)


cdef double compute_log(
    Scratch s, Matrix U, Matrix W, Matrix _unused, Matrix result
) noexcept nogil:
    """Return dist(U, W), and set result to log(U, W) unless result.data is NULL."""
    cdef int i, p = U.columns, q = min(p, U.rows - p)
    cdef StepGrams step
    if not compute_chord_grams(&s, &step, U, W):
        return NAN
    cdef double scale = frobenius_norm(step.XX)
    if scale == 0 == inner(step.X, step.X):
        if result.data != NULL:
            copy_scaled(result, 1, step.X)
        return 0
    cdef Matrix M = shift_diagonal(step.UX, 1)
    if scale > 1 and has_angle_near_pi(s, M):
        return NAN
    if q > 0 and scale > 1 and frobenius_norm(step.NN) < MIN_NORMAL_FRACTION * scale:
        gemm(step.X, 1, -1, step.U, step.C)
        gemm(step.NN, 0, 1, adjoint(step.X), step.X)
        copy_scaled(step.C, 0, step.C)
        scale = fmax(frobenius_norm(step.NN), EPS)

    # Directions that are only rounding error are kept. Usually their rows of B are as
    # small as those of N. Otherwise the MAX_AMPLIFICATION check below fails.
    cdef double* sines = empty(&s, 1, p).data
    if q > 0 and not eigh(s, step.NN, sines):
        return NAN
    if q > 0 and sines[p - q] < MIN_NORMAL_EIGENVALUE * scale:
        q = p
    cdef Matrix Rh = get_block(step.NN, p - q, 0, q, p)
    cdef Matrix V = empty(&s, p + q, p + q), L = empty(&s, p + q, p + q), row
    cdef double residuals[MAX_ITERATIONS]
    sines += p - q
    copy_scaled(get_block(V, 0, 0, p, p), 1, M)
    for i in range(q):
        sines[i] = sqrt(fmax(sines[i], EPS * scale)) + TINY
        copy_scaled(get_block(V, p + i, 0, 1, p), sines[i], get_block(Rh, i, 0, 1, p))
    if not build_procrustes_completion(s, V, p):
        return NAN
    if isnan(run_iteration(s, V, L, p, residuals)):
        return NAN

    cdef double distance = sqrt(inner(L, L) / 2)
    for i in range(q):
        row = get_block(L, p + i, 0, 1, p)
        copy_scaled(row, 1 / sines[i], row)
    cdef Matrix G = matmul(&s, adjoint(Rh), get_block(L, p, 0, q, p))
    if not scale * inner(G, G) <= MAX_AMPLIFICATION:
        return NAN
    if result.data != NULL:
        lift(step, get_block(L, 0, 0, p, p), G, result)
    return distance


cdef double extract_skew_part(StepGrams step, Matrix A) noexcept nogil:
    """Set A = skew(Uᴴ X). Return a bound σ on ‖X‖₂, or NaN if X is not tangent."""
    cdef double sigma = sqrt(frobenius_norm(step.XX)) + TINY
    cdef double normal = frobenius_norm(axpby(A, 0.5, step.UX, 0.5, adjoint(step.UX)))
    axpby(A, 0.5, step.UX, -0.5, adjoint(step.UX))
    return sigma if normal <= TANGENT_RTOL * sigma + TANGENT_ATOL < INFINITY else NAN


cdef void compute_ambient_exp(
    Scratch s, StepGrams step, Matrix A, double sigma, Matrix result
) noexcept nogil:
    """Set result to expm(Y Uᴴ − U Yᴴ) U, with Y = U A/2 + (X − U C)."""
    cdef Matrix Y = copy_scaled(result, 1, step.X)
    gemm(Y, 1, 1, step.U, axpby(A, 0.5, A, -1, step.C))
    cdef Matrix half = matmul(&s, Y, adjoint(step.U))
    cdef Matrix L = axpby(empty(&s, Y.rows, Y.rows), 1, half, -1, adjoint(half))
    gemm(result, 0, 1, exp_skew(&s, L, 2 * sigma), step.U)


cdef double compute_exp(
    Scratch s, Matrix U, Matrix X, Matrix _unused, Matrix result
) noexcept nogil:
    """Set result to exp(U, X), and return a bound σ on ‖X‖₂.

    In the basis [U, (X − U C)/σ] the generator is [[A, −NN/σ], [σ I, 0]], which needs
    no factorization. For n < 2p, the n × n generator is smaller.
    """
    cdef int p = U.columns
    cdef StepGrams step = compute_step_grams(&s, U, X)
    if not reorthonormalize_frame(&s, &U, step.UU):
        return NAN
    if U.data != step.U.data:
        step = compute_step_grams(&s, U, X)
    cdef Matrix L = zeros(&s, 2 * p, 2 * p), A = get_block(L, 0, 0, p, p)
    cdef double sigma = extract_skew_part(step, A)
    if not sigma <= MAX_STEP_NORM:
        return NAN
    if U.rows < 2 * p:
        compute_ambient_exp(s, step, A, sigma, result)
        return sigma
    copy_scaled(get_block(L, 0, p, p, p), -1 / sigma, step.NN)
    shift_diagonal(get_block(L, p, 0, p, p), sigma)
    cdef Matrix V = exp_skew(&s, L, 2 * sigma), G = get_block(V, p, 0, p, p)
    lift(step, get_block(V, 0, 0, p, p), copy_scaled(G, 1 / sigma, G), result)
    return sigma


cdef double compute_qr_retraction(
    Scratch s, Matrix U, Matrix X, Matrix _unused, Matrix result
) noexcept nogil:
    """Set result to Y R⁻¹, for Y = U + X and Yᴴ Y = Rᴴ R. Return the spread of Yᴴ Y."""
    if not frobenius_norm(shift_diagonal(gram(&s, U), -1)) <= MAX_ITERATE_DEFECT:
        return NAN
    cdef Matrix Y = axpby(empty(&s, U.rows, U.columns), 1, U, 1, X), H = gram(&s, Y)
    cdef double spread = trace(H) - 2 * H.rows
    if not invert_cholesky_factor(H):
        return NAN
    spread += inner(H, H)
    gemm(result, 0, 1, Y, H)
    return spread if spread <= MAX_CHOLESKY_SPREAD else NAN


cdef double compute_transport(
    Scratch s, Matrix U, Matrix D, Matrix X, Matrix result
) noexcept nogil:
    """Set result to the transport of X to exp(U, D). Return a bound on ‖D‖₂."""
    cdef int p = U.columns
    if not reorthonormalize_frame(&s, &U, gram(&s, U)):
        return NAN
    cdef StepGrams direction = compute_step_grams(&s, U, D)
    cdef StepGrams vector = compute_step_grams(&s, U, X)
    cdef Matrix blocks = empty(&s, p, 3 * p), Y = zeros(&s, 3 * p, p)
    cdef Matrix a = get_block(Y, 0, 0, p, p)
    cdef Matrix P = shift_diagonal(get_block(Y, 2 * p, 0, p, p), 1)
    cdef double sigma = extract_skew_part(direction, get_block(blocks, 0, 0, p, p))
    if not sigma <= MAX_STEP_NORM or isnan(extract_skew_part(vector, a)):
        return NAN
    copy_scaled(get_block(blocks, 0, p, p, p), 1, direction.NN)
    gemm(get_block(blocks, 0, 2 * p, p, p), 0, 1, adjoint(D), X)
    gemm(get_block(blocks, 0, 2 * p, p, p), 1, -1, adjoint(direction.UX), vector.C)
    integrate_transport(s, Direction(blocks, 2 * sigma), Y, False)
    integrate_transport(s, Direction(blocks, 2 * sigma), Y, True)
    gemm(a, 1, -1, vector.C, P)
    lift(direction, a, get_block(Y, p, 0, p, p), result)
    gemm(result, 1, 1, X, P)
    return sigma
