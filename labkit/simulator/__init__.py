"""`lk.project`: virtual ranks and threads, networks, and the cost model.

Nothing in the core imports this folder. `labkit.runtime.simulation` finds it by
name.
"""
