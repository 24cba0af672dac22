# The distance and the logarithm of subspaces. The compiled counterpart of grassmann.py.

from libc.math cimport NAN, acos, fabs, fmin, sin, sqrt

from stiefel_canonical._geometry import grassmann

cdef double MIN_GRAM_COSINE = grassmann.MIN_GRAM_COSINE
# The cosines give a distance d with the error eps / d, so smaller d also use the sines.
cdef double MIN_COSINE_DISTANCE = 0.1
# Below this cosine, rounding error would determine which of two logarithms is returned.
cdef double MIN_UNIQUE_COSINE = 1e-6


cdef bint compute_principal_cosines(Scratch s, Matrix M, double* cosines) noexcept nogil:
    """Set cosines to the singular values of M, in any order. May overwrite M."""
    cdef int i, p = M.rows
    cdef Matrix MM = gram(&s, M), null_view = make_view(NULL, p, p, s.part_count)
    if not eigvalsh(s, MM, cosines):
        return False
    for i in range(p):
        cosines[i] = sqrt(fabs(cosines[i]))
    if cosines[0] >= MIN_GRAM_COSINE * cosines[p - 1] * cosines[p - 1]:
        return True
    return svd(s, M, null_view, cosines, null_view)


cdef double sum_squared_sines(StepGrams step) noexcept nogil:
    """Return the squared norm of the normal part of step.X. May overwrite step.X."""
    if trace(step.NN) >= MIN_NORMAL_FRACTION * trace(step.XX):
        return trace(step.NN)
    gemm(step.X, 1, -1, step.U, step.C)
    return inner(step.X, step.X)


cdef double compute_subspace_distance(Scratch s, StepGrams step, Matrix M) noexcept nogil:
    """Return the 2-norm of the principal angles, from M = Uᴴ W."""
    cdef int i, p = M.rows
    cdef double* cosines = empty(&s, 1, p).data
    cdef double angle, squared_distance = 0, correction = 0
    if not compute_principal_cosines(s, M, cosines):
        return NAN
    for i in range(p):
        angle = acos(fmin(cosines[i], 1))
        squared_distance += angle * angle
        correction += angle * angle - sin(angle) * sin(angle)
    if squared_distance >= MIN_COSINE_DISTANCE * MIN_COSINE_DISTANCE:
        return sqrt(squared_distance)
    return sqrt(fabs(sum_squared_sines(step) + correction))


cdef double compute_subspace_log(
    Scratch s, Matrix U, Matrix W, Matrix _unused, Matrix result
) noexcept nogil:
    """Return the Grassmann distance. Set result to the logarithm unless it is NULL."""
    cdef int i, p = U.columns
    cdef StepGrams step
    if not compute_chord_grams(&s, &step, U, W):
        return NAN
    cdef Matrix M = shift_diagonal(step.UX, 1)
    if result.data == NULL:
        return compute_subspace_distance(s, step, M)

    cdef Matrix D = empty(&s, p, p), Rh = empty(&s, p, p), row
    cdef double* cosines = empty(&s, 1, p).data
    cdef double angle
    if not svd(s, M, D, cosines, Rh) or cosines[p - 1] < MIN_UNIQUE_COSINE:
        return NAN
    for i in range(p):
        angle = acos(fmin(cosines[i], 1)) + TINY
        row = get_block(Rh, i, 0, 1, p)
        copy_scaled(row, angle / sin(angle), row)
    lift(step, zeros(&s, p, p), matmul(&s, adjoint(Rh), adjoint(D)), result)
    return frobenius_norm(result)
