"""Every use of another library's private names, in a file per library.

A name is looked up only when its feature is used. So if a new version drops
one, only that feature fails, and it says why. `labkit doctor` and tests/compat/
try them all.
"""
