"""What kernels are written with: atomics, loop schedules, exchanges, ghosts and
notes.
"""
