"""``python -m stiefel_canonical`` reports whether the compiled extension is in use."""

from pathlib import Path

from ._geometry import dispatch

if __name__ == "__main__":
    if dispatch.extension is not None:
        print("The compiled extension is in use.")
    elif isinstance(dispatch.import_error, ModuleNotFoundError):
        print("NumPy alone. For faster small frames, reinstall with a C compiler.")
        if (Path(__file__).parents[1] / "pyproject.toml").exists():
            print(
                "This is the source tree, though. Check an installed copy from elsewhere."
            )
    else:
        print(
            "NumPy alone, since the compiled extension failed to load: "
            f"{dispatch.import_error!r}\nFor faster small frames, reinstall it with a "
            "SciPy whose BLAS has 32-bit integers, as the wheels on PyPI do."
        )
