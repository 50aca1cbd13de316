"""Scaling studies, in numbers: sweeps, metrics and storage. `labkit.plots` draws them."""
