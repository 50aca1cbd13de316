"""The supervised process that runs users' code, and how functions get there."""
