"""The global methods, ``"polynomial"`` and ``"rbf"``, which work in one tangent space."""
