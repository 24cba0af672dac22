"""The interface of all interpolation methods, and evaluators that wrap others."""
