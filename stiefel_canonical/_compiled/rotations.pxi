# The compiled counterpart of rotation_exp.py and rotation_log.py.

from libc.math cimport M_PI, NAN, asin, atan2, cos, sqrt

import numpy as np

from stiefel_canonical._core import rotation_log, steps

cdef enum:
    # The logarithm's series has at most MAX_WIDTH² terms, which cover angles up to 0.917π.
    MAX_WIDTH = 12
    # The limit on the matrix squarings that tighten the bound on the largest angle.
    MAX_SQUARINGS = 6

cdef double MIN_EIGH_COSINE = rotation_log.MIN_EIGH_COSINE
# If a column is reversed to within this angle, many geodesics have nearly the same length.
cdef double MIN_REVERSAL_GAP = 1e-3
# The least distances from π of the two largest angles. The second bounds the condition
# number of the logarithm, so that it matches that of the NumPy code to about 1e-12.
cdef double MIN_FIRST_GAP = steps.BRANCH_CUT_WIDTH, MIN_SECOND_GAP = 3e-3
# Above this norm, one more squaring is cheaper than the terms of the series that it saves.
cdef double MAX_SERIES_NORM = 0.5

# For each width w, θ / sin θ = Σ cⱼᵢ T_w(x)ʲ Tᵢ(x) holds to machine precision for
# y = sin²(θ/2) ≤ MAX_Y[w], with x = 2 y / MAX_Y[w] − 1. That is θ ≤ MAX_ANGLE[w].
# These tables are constant after import.
cdef double MAX_Y[MAX_WIDTH + 1]
cdef double MAX_ANGLE[MAX_WIDTH + 1]
cdef double COEFFICIENTS[MAX_WIDTH + 1][MAX_WIDTH * MAX_WIDTH]


cdef void tabulate_series(int width):
    max_y = np.cosh(np.log(EPS / 4) / width**2 / 2) ** -2
    nodes = np.pi * (np.arange(width**2) + 0.5) / width**2
    angles = 2 * np.arcsin(np.sqrt(max_y) * np.cos(nodes / 2))
    powers = np.vander(np.cos(width * nodes), width, increasing=True)
    basis = powers[:, :, None] * np.cos(np.outer(nodes, np.arange(width)))[:, None]
    values = np.linalg.solve(basis.reshape(width**2, -1), angles / np.sin(angles) - 1)
    MAX_Y[width], MAX_ANGLE[width] = max_y, 2 * asin(sqrt(max_y))
    for i, value in enumerate(values):
        COEFFICIENTS[width][i] = value + (i == 0)


for _width in range(2, MAX_WIDTH + 1):
    tabulate_series(_width)


cdef Matrix exp_skew(Scratch* s, Matrix L, double norm) noexcept nogil:
    """Return expm(L), given a bound on ‖L‖₂, by scaling and squaring."""
    cdef int k, m = L.rows, halvings = 0, degree = 1
    cdef double scale = 1, remainder
    cdef Matrix F = empty(s, m, m), G = empty(s, m, m)
    while scale * norm > MAX_SERIES_NORM:
        scale /= 2
        halvings += 1
    remainder = scale * norm / 2
    while remainder > EPS / 2:
        degree += 1
        remainder *= scale * norm / (degree + 1)
    copy_scaled(F, scale / degree, L)  # F = expm − I avoids cancellation for a small L.
    for k in range(degree - 1, 0, -1):
        gemm(G, 0, scale / k, L, shift_diagonal(F, 1))
        F, G = G, F
    for _ in range(halvings):
        multiply_add(G, 2, F, 1, F, F)
        F, G = G, F
    return shift_diagonal(F, 1)


cdef Matrix cayley(Scratch* s, Matrix L) noexcept nogil:
    cdef Matrix result = shift_diagonal(copy_scaled(empty(s, L.rows, L.rows), 0.5, L), 1)
    cdef Matrix divisor = shift_diagonal(copy_scaled(empty(s, L.rows, L.rows), -0.5, L), 1)
    solve_right(s[0], result, divisor)
    return result


cdef bint has_angle_near_pi(Scratch s, Matrix M) noexcept nogil:
    """Return whether every rotation with the upper left block M has an angle near π."""
    cdef Matrix H = axpby(empty(&s, M.rows, M.rows), 0.5, M, 0.5, adjoint(M))
    return not is_positive_definite(shift_diagonal(H, cos(MIN_REVERSAL_GAP)))


cdef inline int get_series_width(double max_y) noexcept nogil:
    """Return the least width with MAX_Y[width] ≥ max_y, or else MAX_WIDTH + 1."""
    cdef int width = 2
    while width <= MAX_WIDTH and not max_y <= MAX_Y[width]:
        width += 1
    return width


cdef double bound_half_chord(Scratch s, Matrix V) noexcept nogil:
    """Return a bound on ‖V − I‖₂ / 2 = sin(θ/2), tight enough to select a series width."""
    cdef int i, m = V.rows, width = MAX_WIDTH + 1, previous
    cdef Matrix power = axpby(empty(&s, m, m), -0.25, V, -0.25, adjoint(V))
    cdef Matrix buffer = empty(&s, m, m)
    cdef double max_y = 1
    shift_diagonal(power, 0.5)
    for i in range(MAX_SQUARINGS):
        gemm(buffer, 0, 1, power, power)
        power, buffer = buffer, power
        # Each angle of a real rotation has multiplicity 2.
        max_y = inner(power, power) * s.part_count / 2
        for _ in range(i + 2):
            max_y = sqrt(max_y)
        previous = width
        width = get_series_width(max_y)
        if width <= 4 or width == previous <= MAX_WIDTH:
            break
    return sqrt(max_y)


cdef double log_by_series(Scratch s, Matrix V, Matrix L, Matrix S, int w) noexcept nogil:
    """Set L = log V = skew(V) g(sym V), and S to the lower right block of |L| cot |L|.

    Return the largest angle that the series of width w covers. The series for
    g = θ / sin θ uses the Paterson–Stockmeyer scheme, with Chebyshev polynomials as its
    inner basis. The coefficients of the outer powers decay fast enough for Horner's rule.
    """
    cdef int j, m = V.rows, q = S.rows, size = m * m * s.part_count
    cdef Matrix H = axpby(empty(&s, m, m), 0.5, V, 0.5, adjoint(V))
    cdef double max_y = MAX_Y[w]
    cdef Matrix T[MAX_WIDTH + 1]
    T[0] = shift_diagonal(zeros(&s, m, m), 1)
    T[1] = axpby(empty(&s, m, m), -1 / max_y, H, 1 / max_y - 1, T[0])
    for j in range(2, w + 1):
        T[j] = multiply_add(empty(&s, m, m), -1, T[j - 2], 2, T[1], T[j - 1])
    cdef Matrix terms = empty(&s, w * m, m)
    gemm(make_view(terms.data, w, size, 1), 0, 1,
         make_view(COEFFICIENTS[w], w, w, 1), make_view(T[0].data, w, size, 1))
    for j in range(w - 1, 0, -1):
        gemm(get_block(terms, (j - 1) * m, 0, m, m), 1, 1,
             T[w], get_block(terms, j * m, 0, m, m))

    cdef Matrix g = get_block(terms, 0, 0, m, m)
    cdef Matrix Kg = matmul(&s, axpby(T[0], 1, V, -1, H), g)
    axpby(L, 0.5, Kg, -0.5, adjoint(Kg))
    gemm(S, 0, 1, get_block(g, m - q, 0, q, m), get_block(H, 0, m - q, m, q))
    return MAX_ANGLE[w]


cdef struct InvariantPlanes:  # The eigenvectors of Lᴴ L as rows, by descending angle.
    Matrix Zh
    double* angles


cdef double log_by_eigh(
    Scratch s, Matrix V, Matrix L, InvariantPlanes planes
) noexcept nogil:
    """Set L = log V and its planes. Return the largest angle, or NaN if it is near π."""
    cdef int j, k, m = V.rows, plane_size = 3 - V.part_count
    cdef Matrix Zh = axpby(planes.Zh, 0.5, V, 0.5, adjoint(V))
    cdef double* g = empty(&s, 1, m).data
    cdef double* factors = empty(&s, m, m).data
    cdef double sine
    if not (eigh(s, Zh, planes.angles) and resolve_planes(s, V, Zh, planes.angles)):
        return NAN
    cdef Matrix Z = copy_adjoint(empty(&s, m, m), adjoint(Zh))
    cdef Matrix rotated = matmul(&s, matmul(&s, Zh, V), Z)
    cdef Matrix K = axpby(empty(&s, m, m), 0.5, rotated, -0.5, adjoint(rotated))
    for j in range(m):
        sine = frobenius_norm(get_block(K, j, 0, 1, m)) + TINY
        planes.angles[j] = atan2(sine, planes.angles[j])
        g[j] = planes.angles[j] / sine
        # K[j, k] is rounding error if the angles differ, and the larger g would amplify it.
        for k in range(j + 1):
            factors[j * m + k] = factors[k * m + j] = min(g[j], g[k])
    if not planes.angles[0] < M_PI - MIN_FIRST_GAP:
        return NAN
    cdef double second_angle = planes.angles[plane_size] if plane_size < m else 0
    if second_angle > M_PI - MIN_SECOND_GAP:
        return NAN
    multiply_entrywise(K, factors, K)
    rotated = matmul(&s, matmul(&s, Z, K), Zh)
    axpby(L, 0.5, rotated, -0.5, adjoint(rotated))
    if cos(second_angle) < MIN_EIGH_COSINE:  # Then g has amplified the error in K.
        refine_log(s, V, L, planes.angles[0])
    return planes.angles[0]


cdef bint resolve_planes(Scratch s, Matrix V, Matrix Zh, double* cosines) noexcept nogil:
    """Separate the eigenvectors Zh of sym(V) whose angles are near π, by their sines.

    There the cosines agree to second order, so that their eigenvectors mix. Each pass
    resolves the sines down to a fixed fraction of its largest one.
    """
    cdef int count = Zh.rows, plane_size = 3 - Zh.part_count
    cdef double max_square = 1 - MIN_EIGH_COSINE * MIN_EIGH_COSINE
    while max_square > MIN_SECOND_GAP * MIN_SECOND_GAP:
        while count > plane_size and cosines[count - 1] >= -sqrt(1 - max_square):
            count -= 1
        if count <= plane_size:
            break
        if not rotate_to_sines(s, V, get_block(Zh, 0, 0, count, Zh.columns)):
            return False
        max_square *= 1 - MIN_EIGH_COSINE * MIN_EIGH_COSINE
    return True


cdef bint rotate_to_sines(Scratch s, Matrix V, Matrix Zh) noexcept nogil:
    """Rotate the rows of Zh so that those of Zh skew(V) are orthogonal, shortest first."""
    cdef Matrix K = axpby(empty(&s, V.rows, V.rows), 0.5, V, -0.5, adjoint(V))
    cdef Matrix ZK = matmul(&s, Zh, K), Rh = matmul(&s, ZK, adjoint(ZK))
    if not eigh(s, Rh, empty(&s, 1, Zh.rows).data):
        return False
    copy_scaled(Zh, 1, matmul(&s, Rh, Zh))
    return True


cdef void refine_log(Scratch s, Matrix V, Matrix L, double angle) noexcept nogil:
    """L ← L + skew(expm(−L) V), which is Newton's step for the angles."""
    cdef Matrix E = matmul(&s, adjoint(exp_skew(&s, L, angle)), V)
    axpby(L, 1, L, 0.5, axpby(empty(&s, L.rows, L.rows), 1, E, -1, adjoint(E)))
