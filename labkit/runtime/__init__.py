"""Running an algorithm: in this process, on an ipyparallel cluster, or on virtual ranks."""
