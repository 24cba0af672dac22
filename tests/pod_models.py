"""Snapshots of three models, each with two parameters in the unit square."""

import numpy as np
import scipy.linalg

N = 80
X = np.arange(1, N + 1) / (N + 1)
DIFFERENCE = (N + 1) * (np.eye(N + 1, N) - np.eye(N + 1, N, -1))


def assemble_stiffness(parameters):
    """Assemble a rod of three sections, two with conductivities from 0.1 to 1."""
    conductivities = np.r_[10.0 ** -np.asarray(parameters), 1].repeat((N + 1) // 3)
    return DIFFERENCE.T @ (conductivities[:, None] * DIFFERENCE)


def solve_diffusion(parameters):
    rates, modes = scipy.linalg.eigh(assemble_stiffness(parameters))
    growth = -np.expm1(-np.outer(rates, np.geomspace(1e-3, 1, 40))) / rates[:, None]
    return modes @ (growth * (modes.T @ np.ones(N))[:, None])


def solve_transport(parameters):
    """Return snapshots of a Gaussian pulse under advection and diffusion."""
    t = np.linspace(0, 1, 40)
    widths = 0.004 + 0.004 * t * (1 + parameters[1])
    centers = 0.25 + t * (0.2 + 0.2 * parameters[0])
    return np.exp(-((X[:, None] - centers) ** 2) / widths) / np.sqrt(widths)


def solve_frequency_response(parameters):
    """Return the response of the rod as a damped string that is forced at node 20."""
    eigenvalues, modes = scipy.linalg.eigh(assemble_stiffness(0.3 * np.asarray(parameters)))
    omega = np.linspace(0.5, 9, 40)
    return modes @ (modes[20, :, None] / (eigenvalues[:, None] - omega**2 + 2j * omega))


MODELS = [solve_diffusion, solve_transport, solve_frequency_response]


def compute_pod(model, nodes, rank):
    bases, singular_values, _ = np.linalg.svd(
        [model(node) for node in nodes], full_matrices=False
    )
    return bases[..., :rank], singular_values[..., :rank]


def rescale_rows(bases):
    """Scale the first third of the rows by 4, so that ``bases`` are not orthonormal."""
    return bases * np.where(np.arange(N) < N / 3, 4, 1)[:, None]


def compute_projection_error(bases, snapshots):
    """Return the median relative error of projecting ``snapshots`` onto ``bases``."""
    residual = snapshots - bases @ (bases.conj().swapaxes(-1, -2) @ snapshots)
    norms = (np.linalg.norm(Z, axis=(-2, -1)) for Z in (residual, snapshots))
    return np.median(np.divide(*norms))


def compute_pod_errors(interpolant, model, parameters, rank):
    """Return the errors of projecting the weighted POD bases onto ``interpolant``."""
    bases, singular_values = compute_pod(model, parameters, rank)
    weighted = bases * singular_values[:, None]
    return np.array(
        list(map(compute_projection_error, interpolant(parameters), weighted, strict=True))
    )
