"""Scaling studies: sweeps, metrics and plots. (`labkit.scaling` is the function that sweeps.)"""
