# Steps X for the last columns of V. The compiled counterpart of steps.py, plus L-BFGS.

from libc.math cimport cos, fabs, floor, fmax, sin, sqrt

cdef enum:
    # The number of secant pairs that L-BFGS stores.
    LBFGS_MEMORY = 8
    # Limits on Hessian-vector products: per Newton step, and per negative curvature search.
    MAX_NEWTON_MATVECS = 200
    MAX_PROBE_MATVECS = 25

# L-BFGS steps are clipped to this norm, since the quadratic model is only local.
cdef double MAX_LBFGS_STEP = 1.5
# For a smaller x, x cot x is 1 to eight digits, and the quotient would be less accurate.
cdef double SMALL_ANGLE = 1e-4
# A lower curvature may indicate a saddle point, or a family of geodesics of equal length.
cdef double MIN_CURVATURE = 1e-4


cdef void apply_sylvester_inverse(Scratch s, Matrix X, Matrix B) noexcept nogil:
    """X ← X + (S X + X S)/12 + (S² X + X S²)/120 + S X S/45, with S = B Bᴴ."""
    cdef Matrix S = matmul(&s, B, adjoint(B)), SX = matmul(&s, S, X)
    cdef Matrix half = matmul(&s, S, SX)
    gemm(axpby(half, 1 / 120.0, half, 1 / 12.0, SX), 1, 1 / 90.0, SX, S)
    axpby(X, 1, axpby(X, 1, X, 1, half), -1, adjoint(half))


cdef struct Secant:  # A step, the change in C along it, and their inner product.
    Matrix step, change
    double curvature


cdef void compute_lbfgs_step(
    Scratch s, Matrix X, Matrix B, Matrix C, Secant* secants, int count
) noexcept nogil:
    """Set X to the L-BFGS step for the gradient C, with the Sylvester preconditioner."""
    cdef double alphas[LBFGS_MEMORY]
    cdef int i, oldest = max(count - LBFGS_MEMORY, 0)
    copy_scaled(X, -1, C)
    for i in range(count - 1, oldest - 1, -1):
        alphas[i - oldest] = inner(secants[i].step, X) / secants[i].curvature
        axpby(X, 1, X, -alphas[i - oldest], secants[i].change)
    apply_sylvester_inverse(s, X, B)
    for i in range(oldest, count):
        alphas[i - oldest] -= inner(secants[i].change, X) / secants[i].curvature
        axpby(X, 1, X, alphas[i - oldest], secants[i].step)
    if count > 0:
        copy_scaled(X, MAX_LBFGS_STEP / fmax(frobenius_norm(X), MAX_LBFGS_STEP), X)


cdef struct CompletionHessian:
    Matrix Z  # The last q rows of the eigenvectors of Lᴴ L.
    Matrix stacked  # [Zᴴ; (J Z)ᴴ], with J = L / |L|.
    double* factors  # The m × m even factors, followed by the odd factors.


cdef CompletionHessian build_hessian(
    Scratch* s, Matrix L, InvariantPlanes planes, int p
) noexcept nogil:
    cdef int j, k, m = L.rows, q = m - p
    cdef Matrix Z = empty(s, q, m), stacked = empty(s, 2 * m, q)
    cdef Matrix Zh = get_block(stacked, 0, 0, m, q), JZh = get_block(stacked, m, 0, m, q)
    cdef double* factors = empty(s, 2 * m, m).data
    cdef double* sines = empty(s, 2, m).data
    cdef double* cosines = sines + m
    cdef double* angles = planes.angles
    cdef double half, minus, plus
    copy_scaled(Zh, 1, get_block(planes.Zh, 0, p, m, q))
    copy_adjoint(Z, adjoint(Zh))
    gemm(JZh, 0, 1, planes.Zh, get_block(L, 0, p, m, q))
    for j in range(m):
        copy_scaled(get_block(JZh, j, 0, 1, q), 1 / fmax(angles[j], SMALL_ANGLE),
                    get_block(JZh, j, 0, 1, q))
        sines[j], cosines[j] = sin(angles[j] / 2), cos(angles[j] / 2)
        for k in range(j + 1):
            minus = plus = 1
            half = (angles[j] - angles[k]) / 2
            if fabs(half) > SMALL_ANGLE:
                minus = half * (cosines[j] * cosines[k] + sines[j] * sines[k])
                minus /= sines[j] * cosines[k] - cosines[j] * sines[k]
            half = (angles[j] + angles[k]) / 2
            if half > SMALL_ANGLE:
                plus = half * (cosines[j] * cosines[k] - sines[j] * sines[k])
                plus /= sines[j] * cosines[k] + cosines[j] * sines[k]
            factors[j * m + k] = factors[k * m + j] = (minus + plus) / 2
            factors[(m + j) * m + k] = factors[(m + k) * m + j] = (minus - plus) / 2
    return CompletionHessian(Z, stacked, factors)


cdef void apply_hessian(
    Scratch s, CompletionHessian H, Matrix X, Matrix result
) noexcept nogil:
    cdef int i, q = X.rows, m = H.Z.columns
    cdef Matrix rotated = matmul(&s, matmul(&s, get_block(H.stacked, 0, 0, m, q), X), H.Z)
    cdef Matrix weighted = empty(&s, m, m), products = empty(&s, 2 * m, q)
    for i in range(2):
        multiply_entrywise(weighted, H.factors + i * m * m, rotated)
        gemm(get_block(products, i * m, 0, m, q), 0, 1, weighted,
             get_block(H.stacked, i * m, 0, m, q))
    rotated = matmul(&s, adjoint(H.stacked), products)
    axpby(result, 0.5, rotated, -0.5, adjoint(rotated))


cdef double truncated_cg(
    Scratch s, CompletionHessian H, Matrix X, Matrix C, double radius, double target
) noexcept nogil:
    """Set X to the Steihaug-Toint step for ‖C‖ = target. Return the predicted decrease."""
    cdef int q = X.rows
    cdef Matrix R = copy_scaled(empty(&s, q, q), 1, C)
    cdef Matrix P = copy_scaled(empty(&s, q, q), -1, C)
    cdef Matrix HP = empty(&s, q, q)
    cdef double curvature, pp, xp, radius_slack, step_size, previous_rr
    cdef double rr = inner(C, C), decrease = 0
    cdef bint is_inside
    copy_scaled(X, 0, C)
    for _ in range(MAX_NEWTON_MATVECS):
        apply_hessian(s, H, P, HP)
        curvature, pp, xp = inner(P, HP), inner(P, P), inner(X, P)
        radius_slack = fmax(radius * radius - inner(X, X), 0)
        step_size = (sqrt(xp * xp + pp * radius_slack) - xp) / pp
        is_inside = curvature * step_size > rr
        if is_inside:
            step_size = rr / curvature
        decrease += step_size * (rr - 0.5 * step_size * curvature)
        axpby(X, 1, X, step_size, P)
        axpby(R, 1, R, step_size, HP)
        previous_rr = rr
        rr = inner(R, R)
        if not (is_inside and rr > target * target):
            break
        axpby(P, rr / previous_rr, P, -1, R)
    return decrease


cdef bint has_positive_curvature(Scratch s, CompletionHessian H) noexcept nogil:
    """Return False if conjugate gradients find a curvature below MIN_CURVATURE.

    They cannot reduce a pseudorandom residual without finding it, if it exists.
    """
    cdef int i, q = H.Z.rows
    cdef double phase
    cdef Matrix HP = empty(&s, q, q)
    for i in range(q * q * s.part_count):
        phase = (i + 1.0) * (i + 1) * sqrt(2)
        HP.data[i] = phase - floor(phase) - 0.5
    cdef Matrix R = axpby(empty(&s, q, q), 1, HP, -1, adjoint(HP))
    cdef Matrix P = copy_scaled(empty(&s, q, q), -1, R)
    cdef double curvature, previous_rr, rr = inner(R, R), target = 1e-6 * rr
    for _ in range(MAX_PROBE_MATVECS):
        apply_hessian(s, H, P, HP)
        curvature = inner(P, HP)
        if not curvature > MIN_CURVATURE * inner(P, P):
            return False
        axpby(R, 1, R, rr / curvature, HP)
        previous_rr = rr
        rr = inner(R, R)
        if rr <= target:
            break
        axpby(P, rr / previous_rr, P, -1, R)
    return True
