"""The supervised process that runs users' code, and how functions are sent to it."""
