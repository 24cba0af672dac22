"""The number of full-order solves that each reduced model needs for one optimization."""

import numpy as np
import scipy.optimize
import scipy.sparse
import scipy.sparse.linalg

from stiefel_canonical import CanonicalStiefel, common_basis, interpolate
from tests.curves import make_grid

from .measurement import check_error

GRID_SIZE = 100
#: Cooling rates, each of which gives one snapshot.
SHIFTS = np.array([0, 30, 300])
BOUNDS = [(-2, 1), (-2, 1)]


class HeatModel:
    """Heat conduction on a square with two patch conductivities exp(x), at ``SHIFTS``."""

    def __init__(self, true_parameters):
        shape = GRID_SIZE + 1, GRID_SIZE
        D_1d = scipy.sparse.eye_array(*shape) - scipy.sparse.eye_array(*shape, k=-1)
        identity = scipy.sparse.eye_array(GRID_SIZE)
        D = (GRID_SIZE + 1) * scipy.sparse.vstack(
            [scipy.sparse.kron(D_1d, identity), scipy.sparse.kron(identity, D_1d)]
        )
        points = make_grid(*2 * [np.linspace(0, 1, GRID_SIZE)])
        edge_midpoints = abs(D) @ points / abs(D).sum(axis=1).reshape(-1, 1)
        patches = [
            np.abs(edge_midpoints - c).max(axis=1) < 0.2 for c in ([0.3, 0.3], [0.7, 0.55])
        ]
        regions = [*patches, ~np.any(patches, axis=0)]
        self.terms = [
            D.T @ scipy.sparse.diags_array(1.0 * region) @ D for region in regions
        ]
        self.source = np.ones(GRID_SIZE**2)
        self.sensors = np.random.default_rng(0).choice(GRID_SIZE**2, 30)
        self.data = self.compute_snapshots(true_parameters)[self.sensors]

    def compute_snapshots(self, x):
        K = sum(c * A for c, A in zip(np.exp([*x, 0]), self.terms, strict=True))
        systems = (K + s * scipy.sparse.eye_array(GRID_SIZE**2) for s in SHIFTS)
        return np.transpose(
            [scipy.sparse.linalg.spsolve(A.tocsc(), self.source) for A in systems]
        )

    def compute_pod(self, x):
        return np.linalg.svd(self.compute_snapshots(x), full_matrices=False)[:2]

    def find_optimum(self, basis, start, local_basis=None):
        """Fit the sensor data by a Galerkin model on ``basis @ local_basis(x)``.

        If ``local_basis`` is None, project onto ``basis`` itself.
        """
        terms = np.array([basis.T @ (A @ basis) for A in self.terms])
        source, sensors = basis.T @ self.source, basis[self.sensors]

        def compute_residual(x):
            V = np.eye(len(source)) if local_basis is None else local_basis(x)
            K = V.T @ np.tensordot(np.exp([*x, 0]), terms, 1) @ V
            states = [np.linalg.solve(K + s * np.eye(len(K)), V.T @ source) for s in SHIFTS]
            return (sensors @ V @ np.transpose(states) / self.data - 1).ravel()

        options = {
            "bounds": np.transpose(BOUNDS),
            "xtol": 1e-12,
            "ftol": None,
            "gtol": None,
        }
        return scipy.optimize.least_squares(compute_residual, start, **options).x


def optimize_reduced_model(model, nodes, samples, start, method):
    bases, singular_values = map(np.array, zip(*samples, strict=True))
    basis, coordinates = common_basis(
        bases, singular_values=singular_values, tolerance=1e-9
    )
    if method is None:
        return model.find_optimum(basis, start)
    options = {"subspace": True, "singular_values": singular_values, "extrapolate": True}
    manifold = CanonicalStiefel(*coordinates.shape[1:])
    return model.find_optimum(
        basis, start, interpolate(manifold, nodes, coordinates, method=method, **options)
    )


def optimize_adaptively(model, true_parameters, nodes, method, max_solves=25):
    """Add each optimum to ``nodes`` until it is within 1e-6 of ``true_parameters``."""
    samples, x = list(map(model.compute_pod, nodes)), nodes[0]
    while True:
        x = optimize_reduced_model(model, nodes, samples, x, method)
        error = np.linalg.norm(x - true_parameters)
        if error < 1e-6 or len(nodes) == max_solves:
            return f"{len(nodes)} solves, {error:.0e}"
        nodes.append(x)
        samples.append(model.compute_pod(x))


def benchmark_solve_counts():
    center, corners = np.mean(BOUNDS, axis=1), make_grid(*BOUNDS)
    nodes = make_grid(*(np.linspace(*bounds, 10) for bounds in BOUNDS))
    samples = list(map(HeatModel(center).compute_pod, nodes))
    for true_parameters in ([0.6, -1.7], [-1.2, 0.35], [-1.8, -1.45]):
        model = HeatModel(true_parameters)
        grid_error = np.linalg.norm(
            optimize_reduced_model(model, nodes, samples, center, "bspline")
            - true_parameters
        )
        yield {
            "optimum": true_parameters,
            "adaptive global basis": optimize_adaptively(
                model, true_parameters, [center], None
            ),
            '"bspline" on a grid': f"{len(nodes)} solves, {check_error(grid_error, 0.1)}",
            'adaptive "rbf"': optimize_adaptively(
                model, true_parameters, [center, *corners], "rbf"
            ),
        }
