"""Benchmarks. Run them from the checkout, through the Makefile."""

import sys
from importlib import import_module

# The tables contain characters such as π, which a pipe on Windows could not encode.
sys.stdout.reconfigure(encoding="utf-8")

# Pymanopt imports JAX and PyTorch if they are installed. No benchmark needs that, and the
# workers of out_of_core.py would exceed their memory limit and pause indefinitely.
_BLOCKED_MODULES = {"jax", "torch"} - sys.modules.keys()
sys.modules.update(dict.fromkeys(_BLOCKED_MODULES))
import_module("pymanopt")
for _name in _BLOCKED_MODULES:
    del sys.modules[_name]
