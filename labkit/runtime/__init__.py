"""Running an algorithm: in this process, on a cluster, or on virtual ranks."""
