# The compiled counterpart of transport.py, in a basis that needs no factorization.
# The direction is U A + D, and the vector U a + D R + X P, with D and X normal to U.

from libc.math cimport ceil


cdef struct Direction:  # The block row [A, Dᴴ D, Dᴴ X], and a bound on ‖L‖₂.
    Matrix blocks
    double norm


cdef void integrate_transport(
    Scratch s, Direction direction, Matrix Y, bint is_flow
) noexcept nogil:
    """Advance Y = [a; R; P] for unit time, by a Taylor series.

    If is_flow, apply the geodesic flow. Otherwise solve the transport equation in the
    frame that moves with that flow.
    """
    cdef int order, p = Y.columns, step_count = <int>ceil(direction.norm / 2)
    cdef Matrix A = get_block(direction.blocks, 0, 0, p, p), top = empty(&s, p, p)
    cdef Matrix term = empty(&s, 3 * p, p), rate = empty(&s, 3 * p, p)
    cdef Matrix a = get_block(term, 0, 0, p, p), normal = get_block(term, p, 0, 2 * p, p)
    cdef Matrix da = get_block(rate, 0, 0, p, p), dR = get_block(rate, p, 0, p, p)
    cdef double bound
    for _ in range(step_count):
        copy_scaled(term, 1, Y)
        order, bound = 0, 1
        while bound > EPS:
            order += 1
            bound *= direction.norm / (step_count * order)
            gemm(top, 0, 1, A, a)
            gemm(top, 1, -1, get_block(direction.blocks, 0, p, p, 2 * p), normal)
            if is_flow:
                copy_scaled(get_block(rate, 2 * p, 0, p, p), 0, a)
                copy_scaled(da, 1, top)
                copy_scaled(dR, 1, a)
            else:
                gemm(get_block(rate, p, 0, 2 * p, p), 0, 0.5, normal, A)
                axpby(da, -0.5, top, 0.5, adjoint(top))
                axpby(dR, 1, dR, -0.5, a)
            axpby(Y, 1, Y, 1, copy_scaled(term, 1.0 / (step_count * order), rate))
