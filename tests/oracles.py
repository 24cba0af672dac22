"""Slow, direct reference formulas. This module does not import the package."""

import numpy as np
import scipy.integrate
import scipy.linalg
import scipy.optimize


def adjoint(X):
    return X.conj().swapaxes(-1, -2)


def draw_gaussian(rng, shape, is_complex=False):
    real = rng.standard_normal(shape)
    return real + 1j * rng.standard_normal(shape) if is_complex else real


def polar(X):
    left, _, right = np.linalg.svd(X, full_matrices=False)
    return left @ right


def draw_frame(rng, *shape, is_complex=False):
    return polar(draw_gaussian(rng, shape, is_complex))


def inner(U, X, Y):
    return np.vdot(X, Y - 0.5 * U @ (adjoint(U) @ Y)).real


def norm(U, X):
    return np.sqrt(inner(U, X, X))


def project_tangent(U, Z):
    return Z - 0.5 * U @ (adjoint(U) @ Z + adjoint(Z) @ U)


def draw_tangent(rng, U, length=1.0):
    X = project_tangent(U, draw_gaussian(rng, U.shape, np.iscomplexobj(U)))
    return X * (length / norm(U, X))


def build_full_generator(U, X):
    """Return the n×n skew matrix Ω for which ``exp(U, t X) = expm(t Ω) U``."""
    return X @ adjoint(U) - U @ adjoint(X) - U @ adjoint(U) @ X @ adjoint(U)


def exp(U, X):
    return scipy.linalg.expm(build_full_generator(U, X)) @ U


def log(U, W):
    """Zimmermann's unaccelerated iteration on n×n matrices, for ``W`` close to ``U``."""
    n, p = U.shape
    F = np.hstack([U, scipy.linalg.null_space(adjoint(U))])
    V = adjoint(F) @ np.hstack([W, scipy.linalg.null_space(adjoint(W))])
    V[:, p:] = V[:, p:] @ adjoint(polar(V[p:, p:]))
    for _ in range(200):
        T, Z = scipy.linalg.schur(V, "complex")
        L = (Z * 1j * np.angle(np.diag(T))) @ adjoint(Z)
        L = L if np.iscomplexobj(V) else L.real
        if np.linalg.norm(L[p:, p:]) < 2e-15 * n:
            return F @ L[:, :p]
        V[:, p:] = V[:, p:] @ scipy.linalg.expm(-L[p:, p:])
    raise AssertionError("oracles.log did not converge in 200 iterations.")


def grassmann_log(U, W):
    """The Grassmann logarithm, by the formula of Absil, Mahony and Sepulchre."""
    tangents = W @ np.linalg.inv(adjoint(U) @ W) - U
    left, values, right = np.linalg.svd(tangents, full_matrices=False)
    return (left * np.arctan(values)) @ right


def differentiate_numerically(function, step=3e-3):
    """Return the derivative of ``function`` at 0, by sixth-order central differences."""
    a, b, c = (function(k * step) - function(-k * step) for k in (1, 2, 3))
    return (45 * a - 9 * b + c) / (60 * step)


def compute_gram_error(U):
    return np.abs(adjoint(U) @ U - np.eye(U.shape[-1])).max()


def projector(U):
    return U @ adjoint(U)


def compute_log_error(U, W, X):
    """Return the larger of ‖exp(U, X) − W‖ and the norm of the normal part of ``X``."""
    return max(np.linalg.norm(exp(U, X) - W), np.linalg.norm(X - project_tangent(U, X)))


def compute_brute_force_distance(U, W):
    """Return the distance on the real St(n, 2), n ≥ 4, by a search over completions."""
    F = np.linalg.qr(np.hstack([U, W]))[0]
    F[:, :2] = U
    target = F.T @ W
    complement = scipy.linalg.null_space(target.T)
    complement[:, 0] *= np.sign(np.linalg.det(np.hstack([target, complement])))

    def compute_length(angle):
        c, s = np.cos(angle), np.sin(angle)
        rotated = np.multiply.outer(c, complement) + np.multiply.outer(
            s, complement[:, ::-1] * [1, -1]
        )
        V = np.concatenate([np.broadcast_to(target, rotated.shape), rotated], axis=-1)
        return np.sqrt(0.5 * (np.angle(np.linalg.eigvals(V)) ** 2).sum(axis=-1))

    angles, spacing = np.linspace(0, 2 * np.pi, 720, endpoint=False, retstep=True)
    best_angle = angles[compute_length(angles).argmin()]
    return scipy.optimize.minimize_scalar(
        lambda offset: compute_length(best_angle + offset),
        bounds=(-spacing, spacing),
        options={"xatol": 1e-12},
    ).fun


def integrate_transport(U, direction, X):
    """Integrate ``X' = −Γ(X, Y')`` of Edelman, Arias and Smith along the geodesic."""
    generator = build_full_generator(U, direction)

    def compute_derivative(t, state):
        Y = scipy.linalg.expm(t * generator) @ U
        D, Z = generator @ Y, state.reshape(U.shape)
        normal = np.eye(len(U)) - projector(Y)
        outer_term = Z @ adjoint(D) + D @ adjoint(Z)
        inner_term = adjoint(D) @ normal @ Z + adjoint(Z) @ normal @ D
        return -0.5 * (outer_term @ Y + Y @ inner_term).ravel()

    solution = scipy.integrate.solve_ivp(
        compute_derivative, (0, 1), X.ravel(), "DOP853", rtol=1e-13, atol=1e-13
    )
    return solution.y[:, -1].reshape(U.shape)
