"""Real MPI ranks, as ipyparallel engines: their launchers, and `%%px`."""
