"""Excludes calls from the graphs of ``torch.compile``, which cannot trace our NumPy code.

Import this module only if Dynamo is already imported, since it would import Dynamo.
"""

from collections.abc import Callable
from typing import Any

import torch


@torch.compiler.disable  # type: ignore[untyped-decorator]
def run_eagerly(function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """Call ``function`` with ``torch.compile`` disabled."""
    return function(*args, **kwargs)
