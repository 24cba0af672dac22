# The canonical metric. The compiled counterpart of metric.py.


cdef double compute_inner_product(
    Scratch s, Matrix U, Matrix X, Matrix Y, Matrix _unused
) noexcept nogil:
    """Return Re tr(Xᴴ Y) − ½ Re tr((Uᴴ X)ᴴ (Uᴴ Y))."""
    cdef Matrix UX = matmul(&s, adjoint(U), X)
    cdef Matrix UY = UX if Y.data == X.data else matmul(&s, adjoint(U), Y)
    return inner(X, Y) - inner(UX, UY) / 2


cdef double compute_projection(
    Scratch s, Matrix U, Matrix Z, Matrix _unused, Matrix result
) noexcept nogil:
    """Set result to Z − U sym(Uᴴ Z), and return 0."""
    cdef Matrix UZ = matmul(&s, adjoint(U), Z)
    cdef Matrix normal = axpby(empty(&s, UZ.rows, UZ.rows), 0.5, UZ, 0.5, adjoint(UZ))
    gemm(copy_scaled(result, 1, Z), 1, -1, U, normal)
    return 0
