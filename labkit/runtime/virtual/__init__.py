"""Virtual ranks and threads: they take turns in one process, under a modelled clock."""
