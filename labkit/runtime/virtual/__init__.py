"""Virtual ranks: they take turns in one process, for projection and diagnosis only."""
