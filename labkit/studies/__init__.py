"""Scaling studies, in numbers only. `labkit.plots` draws them."""
