"""Results and warnings are invariant under changes of the input's representation.

``CASES`` lists the public functions with their main options, and ``INVARIANCES`` the
transformations of a problem that must not change the result. Each applicable combination is
tested. ``APPROXIMATE_CASES`` lists those that hold only within a larger tolerance.
"""

import pickle
import re
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
import pytest
import scipy.sparse
from xarray import DataArray

from stiefel_canonical import (
    align,
    common_basis,
    differentiable,
    geometric_median,
    interpolate,
    karcher_mean,
    pairwise_distances,
)

from .conftest import FrameFactory
from .curves import METHODS, TwoFlowCurve, compute_error, make_grid
from .oracles import adjoint, polar, projector

ROW_COUNT, COLUMN_COUNT, SAMPLE_COUNT = 8, 3, 20
#: The arguments that have the shape of the points, and all that have one item for each.
FRAME_FIELDS = ("points", "others", "steps", "gradients")
SAMPLE_FIELDS = (*FRAME_FIELDS, "weights", "values", "nodes", "labels")


@dataclass(frozen=True)
class Problem:
    factory: FrameFactory
    points: Any
    others: Any
    steps: Any
    gradients: Any
    weights: Any
    values: Any
    nodes: Any
    queries: Any
    period: Any
    #: The original index of each sample, and the matrix that restores the original rows.
    labels: Any
    row_transform: Any
    mass: Any = None
    #: A function that is applied to each manifold and interpolant before use.
    round_trip: Callable = lambda item: item
    is_loop: bool = False

    def make_manifold(self, **options):
        return self.round_trip(self.factory.make_manifold(mass=self.mass, **options))

    def map_items(self, function, *stacks):
        if self.is_loop:
            return np.array([function(*items) for items in zip(*stacks, strict=True)])
        return function(*stacks)

    def restore_rows(self, X):
        assert isinstance(X, da.Array) == isinstance(self.points, da.Array)
        return self.row_transform @ np.asarray(X)

    def restore_order(self, X):
        return np.asarray(X)[np.argsort(self.labels)]

    def map_fields(self, names, function, **fields):
        return replace(self, **{n: function(getattr(self, n)) for n in names}, **fields)


@cache
def make_problem(layout, defect, is_hard, is_complex):
    """``is_hard`` selects dispersed or uneven noisy samples, and nearly equal values."""
    rng = np.random.default_rng(1)
    factory = FrameFactory(ROW_COUNT, COLUMN_COUNT, is_complex, rng)

    def draw_axis(count):
        return np.cumsum([0, *np.exp(is_hard * rng.uniform(-1, 1, count - 1))]) / count

    nodes, period = draw_axis(SAMPLE_COUNT)[:, None], None
    if layout in ("grid", "scattered", "unordered"):
        nodes = make_grid(draw_axis(5), draw_axis(4))
    if layout == "scattered":
        nodes = nodes + rng.uniform(-0.02, 0.02, nodes.shape)
    a, b = nodes[:, 0], nodes[:, -1]
    if layout == "loop":
        period = a[-1] + 1 / SAMPLE_COUNT
        a, b = np.cos(2 * np.pi * a / period) / 2, np.sin(2 * np.pi * a / period) / 2
    points = factory.draw_neighbor(TwoFlowCurve(factory)(a, b), 1e-3 * is_hard)
    if layout == "unordered":
        points = factory.draw_samples(SAMPLE_COUNT, 1.5 if is_hard else 0.3)
    if defect == "flip":
        points = (
            factory.draw_samples(SAMPLE_COUNT, 0.3) if layout == "unordered" else points
        )
        points[[6, 13], :, 1] *= -1
    if defect == "jump":  # Replace the second mode by one orthogonal to all three.
        is_after_jump = nodes[:, 0] > np.median(nodes[:, 0])
        normal = factory.draw_ambient()[:, :1]
        normal = polar(normal - projector(points[is_after_jump]) @ normal)
        points[is_after_jump, :, 1] = normal[..., 0]
    decay = [1, 1 - 1e-7, 1e-3] if is_hard else [1, 0.3, 0.01]
    return Problem(
        factory,
        points,
        others=factory.draw_neighbor(points, 1.2 if is_hard else 0.3),
        steps=factory.draw_tangent(points, 0.5),
        gradients=factory.draw_ambient(SAMPLE_COUNT),
        weights=np.ones(SAMPLE_COUNT) if is_hard else rng.uniform(1, 2, SAMPLE_COUNT),
        values=decay * np.exp(np.outer(a, [0, 0, 1])),
        nodes=nodes,
        queries=rng.dirichlet(np.full(SAMPLE_COUNT, 0.1), 3) @ nodes,
        period=period,
        labels=np.arange(SAMPLE_COUNT),
        row_transform=np.eye(ROW_COUNT),
    )


class FunctionCase(NamedTuple):
    compute: Callable
    #: Space-separated tags that select the applicable invariances.
    tags: str
    layout: str = "unordered"
    #: The defect in the samples, "flip" or "jump", for which a warning is expected.
    defect: str = ""


WARNING_PREFIXES = {"flip": "The frames look unaligned", "jump": "The samples jump"}


def make_method_case(name, arguments, *, tags="", field=None, retraction="qr", **options):
    def compute(problem):
        manifold = problem.make_manifold(retraction=retraction)
        manifold = differentiable(manifold) if "traced" in tags else manifold

        def call(*stacks):
            result = getattr(manifold, name)(*stacks, **options)
            result = result(0.3) if name == "geodesic" else result
            return getattr(result, field) if field else result

        result = problem.map_items(
            call, *(getattr(problem, argument) for argument in arguments.split())
        )
        if result.ndim > 1:
            result = (
                projector(problem.restore_rows(result))
                if options.get("subspace")
                else problem.restore_rows(result)
            )
        return problem.restore_order(result)

    return FunctionCase(
        compute, f"stack {tags} {'basis' if options.get('subspace') else ''}"
    )


def make_center_case(function, subspace, *, has_axis=False):
    def compute(problem):
        def call(points):
            options = {"subspace": subspace, "axis": -3 if has_axis else None}
            return function(
                problem.make_manifold(), points, problem.weights, **options
            ).point

        result = (
            problem.map_items(call, np.stack([problem.points, problem.others]))
            if has_axis
            else call(problem.points)
        )
        return (
            projector(problem.restore_rows(result))
            if subspace
            else problem.restore_rows(result)
        )

    return FunctionCase(
        compute, f"weights {'basis' * subspace} {'stack unnamed' * has_axis}"
    )


def make_distances_case(subspace):
    def compute(problem):
        table = pairwise_distances(
            problem.make_manifold(), problem.points, problem.others, subspace=subspace
        )
        return problem.restore_order(problem.restore_order(table).T)

    return FunctionCase(compute, "basis" * subspace)


def make_align_case(by, target="consensus", layout="unordered"):
    def compute(problem):
        options = {
            "consensus": {},
            "eigenvalues": {"eigenvalues": problem.values},
            "reference": {"reference": problem.others},
            "previous": {"reference": "previous"},
            "parameters": {"parameters": problem.nodes},
        }[target]
        aligned = problem.restore_order(
            problem.restore_rows(align(problem.points, by=by, mass=problem.mass, **options))
        )
        # Without a reference, the result is unique up to one common transform.
        return aligned if target == "reference" else aligned @ adjoint(aligned[0])

    tags = {"eigenvalues": "values", "previous": "sequence", "parameters": "nodes"}
    return FunctionCase(compute, f"unpickled {by} {tags.get(target, '')}", layout)


def make_interpolant_case(name, kind, layout, *, errors=False):
    def compute(problem):
        options = {
            "method": name,
            "period": problem.period,
            "subspace": kind.endswith("spans"),
        }
        options["singular_values"] = problem.values if kind == "weighted spans" else None
        function = problem.round_trip(
            interpolate(problem.make_manifold(), problem.nodes, problem.points, **options)
        )
        if errors:
            return np.nan_to_num(problem.restore_order(function.leave_one_out()), nan=-1)
        result = problem.restore_rows(problem.map_items(function, problem.queries))
        return projector(result) if options["subspace"] else result

    tags = {"frames": "", "spans": "basis", "weighted spans": "order values"}[kind]
    return FunctionCase(compute, f"{'' if errors else 'stack'} nodes {tags}", layout)


def compute_hermite_derivative(problem):
    options = {"velocities": problem.steps}
    function = problem.round_trip(
        interpolate(problem.make_manifold(), problem.nodes, problem.points, **options)
    )
    return problem.restore_rows(problem.map_items(function.derivative, problem.queries))


def make_common_basis_case(is_weighted):
    def compute(problem):
        values = problem.values if is_weighted else None
        result, _ = common_basis(
            problem.points, mass=problem.mass, singular_values=values, tolerance=0.2
        )
        return projector(problem.restore_rows(result))

    return FunctionCase(
        compute, f"unpickled {'order values' if is_weighted else 'basis'}", "grid"
    )


CASES = {
    "log": make_method_case("log", "points others"),
    "log of spans": make_method_case("log", "points others", subspace=True),
    "dist": make_method_case("dist", "points others"),
    "dist of spans": make_method_case("dist", "points others", subspace=True),
    "squared_dist": make_method_case("squared_dist", "points others"),
    "solve_log": make_method_case("solve_log", "points others", field="lower_bound"),
    "geodesic": make_method_case("geodesic", "points others"),
    "pair_mean": make_method_case("pair_mean", "points others"),
    "pair_mean of spans": make_method_case("pair_mean", "points others", subspace=True),
    "exp": make_method_case("exp", "points steps"),
    "parallel_transport": make_method_case("parallel_transport", "points steps steps"),
    "hessian of dist": make_method_case(
        "squared_dist_hessian", "points others steps", tags="eager"
    ),
    "nearest_point": make_method_case("nearest_point", "points"),
    "inner_product": make_method_case("inner_product", "points steps others"),
    "norm": make_method_case("norm", "points steps"),
    "projection": make_method_case("projection", "points others"),
    "transport": make_method_case("transport", "points others steps"),
    "gradient": make_method_case("euclidean_to_riemannian_gradient", "points gradients"),
    "hessian": make_method_case(
        "euclidean_to_riemannian_hessian", "points gradients gradients steps"
    ),
    "differentiable": make_method_case("log", "points others", tags="traced eager"),
    "means along an axis": make_center_case(karcher_mean, False, has_axis=True),
    "means of spans along an axis": make_center_case(karcher_mean, True, has_axis=True),
    "Hermite spline": FunctionCase(compute_hermite_derivative, "stack", "curve"),
}
for name in ("qr", "polar", "cayley", "exp"):
    CASES[f"retraction, {name}"] = make_method_case(
        "retraction", "points steps", retraction=name
    )
    CASES[f"inverse, {name}"] = make_method_case(
        "inverse_retraction", "points others", retraction=name
    )
for subspace in (False, True):
    suffix = " of spans" * subspace
    CASES[f"mean{suffix}"] = make_center_case(karcher_mean, subspace)
    CASES[f"median{suffix}"] = make_center_case(geometric_median, subspace)
    CASES[f"distances{suffix}"] = make_distances_case(subspace)
    CASES[f"common_basis{', weighted' * subspace}"] = make_common_basis_case(
        is_weighted=subspace
    )
for by in ("sign", "order", "rotation"):
    CASES[f"align by {by}"] = make_align_case(by)
    CASES[f"align by {by} to a reference"] = make_align_case(by, "reference")
    CASES[f"align by {by} along a sweep"] = make_align_case(by, "previous", "curve")
    CASES[f"align by {by} on a grid"] = make_align_case(by, "parameters", "grid")
CASES["align with eigenvalues"] = make_align_case("order", "eigenvalues")
CASES["align scattered frames"] = make_align_case("order", "parameters", "scattered")
for name in METHODS:
    extra_layouts = {"polynomial": [], "rbf": ["scattered"]}.get(name, ["loop"])
    for layout in ("curve", "grid", *extra_layouts):
        for kind in ("frames", "spans", "weighted spans"):
            CASES[f"{name} of {kind}, {layout}"] = make_interpolant_case(name, kind, layout)
    for kind in ("frames", "weighted spans"):
        CASES[f"errors of {name}, {kind}"] = make_interpolant_case(
            name, kind, layout, errors=True
        )
for defect, names in {
    "flip": [
        "mean",
        "median",
        "means along an axis",
        "spline of frames, curve",
        "geodesic of frames, grid",
        "rbf of frames, scattered",
    ],
    "jump": [
        "spline of frames, curve",
        "geodesic of spans, loop",
        "bspline of spans, grid",
        "spline of weighted spans, curve",
        "rbf of weighted spans, grid",
    ],
}.items():
    for name in names:
        CASES[f"{name}, with a {defect}"] = CASES[name]._replace(defect=defect)


def shuffle_samples(problem, rng, case):
    order = rng.permutation(SAMPLE_COUNT)
    return problem.map_fields(SAMPLE_FIELDS, lambda X: X[order])


def rotate_rows(problem, rng, case):
    Q = problem.factory._replace(rng=rng).draw_rotation(ROW_COUNT)
    return problem.map_fields(FRAME_FIELDS, lambda X: Q @ X, row_transform=adjoint(Q))


def transform_columns(problem, rng, case):
    """Change the column signs and, by ``case.tags``, the order, basis or lengths."""
    factory, tags = problem.factory._replace(rng=rng), case.tags.split()
    T = np.eye(COLUMN_COUNT) * factory.draw_rotation(1, SAMPLE_COUNT, COLUMN_COUNT)[..., 0]
    if "order" in tags:
        T = (
            rng.permuted(np.tile(range(COLUMN_COUNT), (SAMPLE_COUNT, 1)), axis=1)[:, None]
            == np.c_[:COLUMN_COUNT]
        )
        T = T * factory.draw_rotation(1, SAMPLE_COUNT, COLUMN_COUNT)[..., 0]
    if "rotation" in tags or "basis" in tags:
        T = factory.draw_rotation(COLUMN_COUNT, SAMPLE_COUNT)
    if "basis" in tags:
        T = T @ np.triu(np.ones((COLUMN_COUNT, COLUMN_COUNT)))
    return replace(
        problem,
        points=problem.points @ T,
        values=(problem.values[:, None] @ abs(T) ** 2)[:, 0],
    )


def make_reparametrization(function, unit=1):
    def transform_problem(problem, rng, case):
        period = problem.period and problem.period * unit
        return problem.map_fields(("nodes", "queries"), function, period=period)

    return transform_problem


def shift_period_start(problem, rng, case):
    return replace(
        problem,
        nodes=np.where(
            problem.labels[:, None] < 7, problem.nodes + problem.period, problem.nodes
        ),
    )


def repeat_sample(problem, rng, case):
    """Duplicate sample 4, and give each copy half of its weight."""
    duplicated = problem.map_fields(SAMPLE_FIELDS, lambda X: np.concatenate([X, X[4:5]]))
    duplicated.weights[[4, -1]] /= 2
    return duplicated


def make_mass_transform(kind):
    def transform_problem(problem, rng, case):
        R = np.diag(rng.permutation(np.geomspace(1, 30, ROW_COUNT)))
        mass = R.diagonal() ** 2
        if kind is not None:
            R = R @ problem.factory._replace(rng=rng).draw_rotation(ROW_COUNT)
            mass = kind(adjoint(R) @ R)
        gradients = adjoint(R) @ problem.gradients
        whiten = partial(np.linalg.solve, R)
        return problem.map_fields(
            FRAME_FIELDS[:3], whiten, gradients=gradients, mass=mass, row_transform=R
        )

    return transform_problem


def as_complex(problem, rng, case):
    factory = problem.factory._replace(is_complex=True)
    return problem.map_fields(FRAME_FIELDS, lambda X: X.astype(complex), factory=factory)


def to_xarray(problem, rng, case):
    """Convert to DataArrays, and transpose every argument except ``points``."""
    problem = problem.map_fields(
        FRAME_FIELDS, lambda X: DataArray(X, dims=("sample", "x", "mode")).T
    )
    return replace(
        problem,
        points=problem.points.T,
        weights=DataArray(problem.weights, dims="sample"),
        values=DataArray(problem.values, dims=("sample", "mode")).T,
        nodes=DataArray(problem.nodes, dims=("sample", "parameter")).T,
    )


def to_dask(problem, rng, case):
    return problem.map_fields(FRAME_FIELDS, lambda X: da.from_array(X, chunks=(-1, 5, -1)))


def make_field_setter(**fields):
    return lambda problem, rng, case: replace(problem, **fields)


def make_scaling(name):
    def transform_problem(problem, rng, case):
        exponents = rng.integers(-300, 300, (SAMPLE_COUNT, 1) if name == "values" else ())
        return problem.map_fields([name], lambda X: X * 2.0**exponents / 3)

    return transform_problem


#: Each transformation, with tags of which a case needs one, or after "not" must lack.
INVARIANCES = {
    "order of the samples": (shuffle_samples, "not sequence"),
    "rotation of the space": (rotate_rows, ""),
    "columns": (transform_columns, "sign order rotation basis"),
    "units": (
        make_reparametrization(lambda x: x * [3e7, 1e-5][: x.shape[1]], 3e7),
        "nodes",
    ),
    "origin": (make_reparametrization(lambda x: x - 7.3), "nodes"),
    "direction": (make_reparametrization(lambda x: -x), "nodes"),
    "order of the parameters": (make_reparametrization(lambda x: x[:, ::-1]), "several"),
    "start of the period": (shift_period_start, "loop"),
    "scale of the weights": (make_scaling("weights"), "weights"),
    "scale of the values": (make_scaling("values"), "values"),
    "repeated sample": (repeat_sample, "weights"),
    "diagonal mass": (make_mass_transform(None), ""),
    "dense mass": (make_mass_transform(np.asarray), ""),
    "sparse mass": (make_mass_transform(scipy.sparse.csr_array), ""),
    "loop": (make_field_setter(is_loop=True), "stack"),
    "complex": (as_complex, "real"),
    "names": (to_xarray, "not unnamed"),
    "Dask": (to_dask, "not eager"),
    "pickle": (
        make_field_setter(round_trip=lambda item: pickle.loads(pickle.dumps(item))),
        "not unpickled",
    ),
    "thread": (make_field_setter(), ""),
}
PATH_INVARIANCES = ("direction", "order of the parameters")
#: Invariances, a pattern for the case names, and the tolerance.
APPROXIMATE_CASES = [
    # These methods interpolate along one axis after another.
    (PATH_INVARIANCES[1:], "^(geodesic|spline) of.*grid", 1e-2),
    # The gauge of the bases depends on the path through the grid.
    (PATH_INVARIANCES, "^(bspline of|(geodesic|b?spline) of weighted) spans, grid", 1e-2),
    (PATH_INVARIANCES, "align.*grid", 0.3),
    # The incremental basis differs by less than a tenth of its tolerance.
    (("order of the samples",), "^common_basis", 0.02),
    # The complex manifold can have a shorter geodesic between real frames.
    (("complex",), "^distances$", 0.5),
    # A minimum among real spans can be a saddle point among complex ones.
    (("complex",), "^means? of spans", 0.3),
    # Values near a defect are arbitrary, so these cases compare only the warnings.
    (("complex",), "flip$", np.inf),
    (PATH_INVARIANCES[1:], "^geodesic.*grid, with", np.inf),
    (PATH_INVARIANCES, "^bspline.*grid, with", np.inf),
]


def is_applicable(case, required_tags, is_complex):
    tags = {*case.tags.split(), case.layout, "complex" if is_complex else "real"}
    if "nodes" in tags and case.layout in ("grid", "scattered"):
        tags.add("several")
    if required_tags.startswith("not "):
        return required_tags[4:] not in tags
    return not required_tags or not tags.isdisjoint(required_tags.split())


def run_case(case, problem):
    """Return the result, and the prefix of each warning message."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        with dask.config.set(scheduler="synchronous"):
            result = case.compute(problem)
    return result, {re.split("[:,]", str(w.message))[0] for w in caught}


@cache
def compute_expected(name, is_hard, is_complex):
    case = CASES[name]
    return run_case(case, make_problem(case.layout, case.defect, is_hard, is_complex))


def generate_cases():
    for i, (name, case) in enumerate(CASES.items()):
        for j, (invariance, (_, required_tags)) in enumerate(INVARIANCES.items()):
            for is_hard, is_complex in np.ndindex(2, 2):
                # A subset of each case and invariance is quick: hard data, one dtype.
                stride = (
                    6 if invariance == "Dask" or name == "align with eigenvalues" else 2
                )
                cycle, remainder = divmod(i + j, stride)
                field = cycle % 2 and invariance != "complex"
                is_quick = is_hard and is_complex == field and not remainder
                if is_applicable(case, required_tags, is_complex):
                    marks = () if is_quick else pytest.mark.slow
                    yield pytest.param(name, invariance, is_hard, is_complex, marks=marks)


@pytest.mark.parametrize(
    ("name", "invariance", "is_hard", "is_complex"), list(generate_cases())
)
def test_result_and_warnings_are_invariant(name, invariance, is_hard, is_complex):
    case, (transform, _) = CASES[name], INVARIANCES[invariance]
    problem = make_problem(case.layout, case.defect, is_hard, is_complex)
    problem = transform(problem, np.random.default_rng(2), case)
    if invariance == "thread":
        with ThreadPoolExecutor(1) as pool:
            result, prefixes = pool.submit(run_case, case, problem).result()
    else:
        result, prefixes = run_case(case, problem)
    expected, expected_prefixes = compute_expected(name, is_hard, is_complex)
    bounds = [
        b
        for invariances, pattern, b in APPROXIMATE_CASES
        if invariance in invariances and re.search(pattern, name)
    ]
    assert prefixes == expected_prefixes
    assert not case.defect or WARNING_PREFIXES[case.defect] in prefixes
    assert compute_error(result, expected) < max(bounds, default=1e-8)
