"""The public manifolds, and the Stiefel and Grassmann geometries behind them."""
