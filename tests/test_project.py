"""The examples and the documentation run, and the package layers are respected."""

import ast
import code
import graphlib
import importlib.metadata
import importlib.util
import inspect
import pydoc
import re
import shutil
import sys
import typing
from pathlib import Path

import pytest

import stiefel_canonical
from stiefel_canonical._geometry import dispatch

from .conftest import run_python

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
INDEPENDENT_SECTIONS_NOTE = "Each section below runs after this first block alone."
MAIN_PROGRAM = "import runpy; runpy.run_module('stiefel_canonical', run_name='__main__')"
LAYERS = [
    "_core",
    "_tall_arrays",
    "_geometry",
    "_validation",
    "_manifold",
    "_applications",
    "_autodiff",
]

#: For each example, a predicate on the first number of its labeled output lines.
OUTPUT_CHECKS = {
    "riemannian_mean": lambda x: (
        x("aligned mean") < 0.15 < x("single groups, on average") < 1 < x("unaligned mean")
        and x("Distance to the minimum of TrustRegions") < 1e-9
    ),
    "drifting_axes": lambda x: (
        x("fitted geodesic") < min(x("measured axes"), x("line through the entries")) / 2
        and x("TrustRegions") < x("ConjugateGradient")
    ),
    "optimization": lambda x: x("distance to the eigenvectors") < 1e-5,
    "model_reduction": lambda x: (
        x("interpolated, gradient") < 0.5 * x("global basis of 140")
    ),
    "warm_starts": lambda x: x("extrapolation") < x("last solution") < x("cold starts"),
    "mode_shapes": lambda x: 10 * x("spline") < x("geodesic") < x("nearest sample") / 3,
    "scf_guesses": lambda x: (
        max(x("spline"), x("polynomial")) < x("previous density") - 2
        and x("Largest difference in energy") < 1e-8
    ),
    "propagator": lambda x: 30 * x("spline") < x("quintic bspline") < x("cubic bspline"),
    "frames_on_disk": lambda x: x("mean") < 0.5 * x("one run"),
}


@pytest.mark.parametrize(
    "example",
    [
        pytest.param(path, marks=[pytest.mark.slow] * (path.stem != "riemannian_mean"))
        for path in sorted(ROOT.glob("examples/*.py"))
    ],
    ids=lambda path: path.stem,
)
def test_example_prints_expected_results(example, tmp_path):
    if example.stem == "scf_guesses" and not importlib.util.find_spec("pyscf"):
        pytest.skip("PySCF is not installed")
    program = f"import runpy; runpy.run_path({str(example)!r}, run_name='__main__')"
    # A pipe on Windows cannot encode most non-ASCII characters.
    output = run_python(program, cwd=tmp_path, PYTHONIOENCODING="ascii")

    def parse_number(label):
        return float(re.search(rf"^ *{label} +(\S+)", output, re.MULTILINE)[1])

    assert OUTPUT_CHECKS[example.stem](parse_number), output
    assert (tmp_path / "build" / f"{example.stem}.png").stat().st_size > 10_000


def extract_code_blocks(text):
    return re.findall(r"```python\n(.*?)```", text, re.DOTALL)


def find_optional_imports(blocks):
    """Return the libraries in ``blocks`` that only some test environments install."""
    return set(re.findall(r"(?m)^import (jax|torch)", "".join(blocks)))


def run_blocks(blocks):
    namespace = {}
    for block in blocks:
        exec(block, namespace)


@pytest.mark.usefixtures("rng")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page_runs_and_its_links_resolve(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    text = page.read_text(encoding="utf-8")
    run_blocks(
        block for block in extract_code_blocks(text) if not find_optional_imports([block])
    )
    assert capsys.readouterr().out.isascii()
    prose = re.sub(r"```.*?```", "", text, flags=re.DOTALL)
    links = re.findall(r"\]\(([^)#:]+)[)#]", prose)
    assert [link for link in links if not (page.parent / link).exists()] == []


def iter_section_params():
    """Yield the page's first block with each independent section's blocks."""
    for page in PAGES:
        text = page.read_text(encoding="utf-8")
        for section in re.split(r"(?m)^##+ ", text)[1:] * (
            INDEPENDENT_SECTIONS_NOTE in text
        ):
            if blocks := extract_code_blocks(section):
                marks = [
                    getattr(pytest.mark, name) for name in find_optional_imports(blocks)
                ]
                name = f"{page.stem}: {section.splitlines()[0]}"
                yield pytest.param(
                    [extract_code_blocks(text)[0], *blocks], marks=marks, id=name
                )


@pytest.mark.usefixtures("rng")
@pytest.mark.parametrize("blocks", list(iter_section_params()))
def test_section_runs_after_only_the_first_block(blocks):
    for library in find_optional_imports(blocks):
        pytest.importorskip(library)
    run_blocks(blocks)


def test_task_index_links_to_pages_with_independent_sections():
    tasks = re.findall(r"(?m)^\| .*", (ROOT / "docs" / "index.md").read_text("utf-8"))
    names = set(re.findall(r"\]\((\w+\.md)", "".join(tasks))) - {"api.md"}
    assert len(names) > 6
    for name in names:
        text = (ROOT / "docs" / name).read_text(encoding="utf-8")
        assert len(extract_code_blocks(text)) == 1 or INDEPENDENT_SECTIONS_NOTE in text, (
            name
        )


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_blocks_are_valid_repl_input(page):
    """In the REPL, only a blank line ends a compound statement."""
    for block in extract_code_blocks(page.read_text(encoding="utf-8")):
        pending = []
        for line in [*block.splitlines(), ""]:
            pending.append(line)
            if code.compile_command("\n".join(pending)):  # It raises for a syntax error.
                pending = []
        assert pending == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page_lists_its_optional_dependencies(page):
    text = page.read_text(encoding="utf-8")
    required_modules = {
        "numpy",
        "scipy",
        "pymanopt",
        "stiefel_canonical",
        *sys.stdlib_module_names,
    }
    for block in extract_code_blocks(text):
        modules = set(re.findall(r"(?m)^(?:import|from) (\w+)", block))
        modules |= set(re.findall(r"pymanopt\.function\.(\w+)", block))
        preceding_text = text.partition(block)[0]
        for module in modules - required_modules:
            if find_optional_imports([block]):
                assert f"`pip install {module}`" in preceding_text
                continue
            extra = "dask" if module == "dask" else "examples"
            assert f"`{module.replace('sklearn', 'scikit-learn')}`" in preceding_text
            assert f'pip install ".[{extra}]"' in preceding_text


def test_derivative_table_lists_all_differentiable_methods():
    text = (ROOT / "docs" / "optimizers.md").read_text(encoding="utf-8")
    rows = "".join(re.findall(r"(?m)^\| .*(?:exact|implicit).*", text))
    methods = {
        name for name in vars(stiefel_canonical.DifferentiableGeometry) if name[0] != "_"
    }
    assert set(re.findall(r"api.md#DifferentiableGeometry\.(\w+)", rows)) == methods


def test_public_names_have_reference_entry_and_example():
    reference = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    methods = inspect.getmembers(stiefel_canonical.CanonicalStiefel, inspect.isfunction)
    public = [
        (name, getattr(stiefel_canonical, name)) for name in stiefel_canonical.__all__
    ]
    public += [(n, f) for n, f in methods if n[0] != "_" and "pymanopt" not in f.__module__]
    for entry in (
        r"\.\. auto\w+:: (\w+)",
        r"(?m)^   (\w+)$",
    ):  # The full entry, and the summary table.
        assert set(re.findall(entry, reference)) == set(stiefel_canonical.__all__)
    assert [name for name, item in public if ">>>" not in item.__doc__] == []


def iter_public_functions():
    for name in stiefel_canonical.__all__:
        item = getattr(stiefel_canonical, name)
        members = (
            inspect.getmembers(item, inspect.isfunction)
            if inspect.isclass(item)
            else [(name, item)]
        )
        for member, function in members:
            is_public = member == "__call__" or not member.startswith("_")
            if is_public and function.__module__.startswith("stiefel_canonical"):
                yield function


@pytest.mark.parametrize(
    "function", list(dict.fromkeys(iter_public_functions())), ids=lambda f: f.__qualname__
)
def test_docstrings_describe_every_argument_and_the_result(function):
    text, names = inspect.getdoc(function), set(inspect.signature(function).parameters)
    arguments = text.partition("Args:\n")[2].partition("\n\n")[0]
    assert set(re.findall(r"^    (\w+): ", arguments, re.MULTILINE)) == names - {"self"}
    assert "Returns:\n" in text


def test_version_matches_metadata_citation_and_changelog():
    version = stiefel_canonical.__version__
    assert importlib.metadata.version("stiefel-canonical") == version
    assert f"\nversion: {version}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")
    assert f"\n## {version}\n" in (ROOT / "CHANGELOG.md").read_text(encoding="utf-8")


def test_classifiers_match_ci_python_versions():
    classifiers = importlib.metadata.metadata("stiefel-canonical").get_all("Classifier")
    listed = re.findall(r"Python :: (3\.\d+)", "\n".join(classifiers))
    script = (ROOT / ".ci" / "run").read_text(encoding="utf-8")
    assert sorted(re.findall(r"PYTHON=python(3\.\d+)", script)) == listed


def iter_ast_nodes(layer):
    for path in (ROOT / "stiefel_canonical" / layer).rglob("*.py"):
        yield from ast.walk(ast.parse(path.read_text(encoding="utf-8")))


@pytest.mark.parametrize("level", range(len(LAYERS) - 1), ids=LAYERS[:-1])
def test_layer_imports_only_lower_layers(level):
    forbidden = "|".join(LAYERS[level + 1 :] + ["pymanopt"] * (level < 4))
    nodes = [
        n
        for n in iter_ast_nodes(LAYERS[level])
        if isinstance(n, ast.Import | ast.ImportFrom)
    ]
    assert nodes
    assert [n for n in map(ast.unparse, nodes) if re.search(rf"\b({forbidden})\b", n)] == []


def iter_imported_modules(path):
    """Yield the path of each relative import, also in functions or under TYPE_CHECKING."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level:
            source = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
            for name in node.names:
                files = source / f"{name.name}.py", source / "__init__.py"
                yield next((f for f in files if f.exists()), source.with_suffix(".py"))


def test_imports_form_no_cycle():
    package = ROOT / "stiefel_canonical"
    modules = {path: set(iter_imported_modules(path)) for path in package.rglob("*.py")}
    packages = {path.parent: set() for path in modules}
    for path, imported in modules.items():
        packages[path.parent] |= {other.parent for other in imported} - {
            path.parent,
            package,
        }
    for graph in (modules, packages):
        # The sorter raises on a cycle.
        assert set(graphlib.TopologicalSorter(graph).static_order()) == set(graph)


def test_applications_access_private_attributes_only_on_self():
    attributes = [
        n for n in iter_ast_nodes("_applications") if isinstance(n, ast.Attribute)
    ]
    private = [n for n in attributes if re.match("_(?!asdict|replace)", n.attr)]
    assert {ast.unparse(n.value) for n in private} == {"self"}


def test_help_and_signatures_show_public_names():
    for name in stiefel_canonical.__all__:
        text = pydoc.render_doc(getattr(stiefel_canonical, name), renderer=pydoc.plaintext)
        signatures = re.findall(r"^[ |]*[a-z]\w+\(.*\) -> .*", text, re.MULTILINE)
        private = r"\b(Array|ManifoldSpec|Geometry)\b|stiefel_canonical\._"
        assert [line for line in signatures if re.search(private, line)] == []


@pytest.mark.parametrize("name", stiefel_canonical.__all__)
def test_public_names_support_introspection(name):
    public = getattr(stiefel_canonical, name)
    assert re.search(rf"^(class|def) {name}\b", inspect.getsource(public), re.MULTILINE)
    methods = [f for _, f in inspect.getmembers(public, inspect.isfunction)]
    for item in [public, *methods]:
        assert set(typing.get_type_hints(item)) >= set(inspect.get_annotations(item))


def test_subprocess_uses_extension_only_if_tests_do():
    output = run_python(MAIN_PROGRAM)
    assert ("NumPy alone" in output) == (dispatch.extension is None)


def test_benchmarks_print_utf8_to_cp1252_pipe():
    program = "import benchmarks; print(chr(0x3C0))"
    assert run_python(program, cwd=ROOT, PYTHONIOENCODING="cp1252") == "π\n"


def test_main_reports_unbuilt_source_tree(tmp_path):
    ignore_binaries = shutil.ignore_patterns("*.so", "*.pyd")
    shutil.copytree(
        ROOT / "stiefel_canonical", tmp_path / "stiefel_canonical", ignore=ignore_binaries
    )
    shutil.copy(ROOT / "pyproject.toml", tmp_path)
    # An editable install would otherwise supply its extension.
    preamble = "import sys; sys.modules['stiefel_canonical._compiled.extension'] = None\n"
    assert "from elsewhere" in run_python(preamble + MAIN_PROGRAM, cwd=tmp_path)
