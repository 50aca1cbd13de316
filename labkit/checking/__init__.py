"""`lk.check` and the race finder: what is wrong with a function, and the points it earns."""
