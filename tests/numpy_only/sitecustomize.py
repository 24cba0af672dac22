"""Hides the compiled extension from the subprocesses of ``pytest --numpy-only``."""

import sys

sys.modules["stiefel_canonical._compiled.extension"] = None
