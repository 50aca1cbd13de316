"""Names that say what an array holds. All are NumPy arrays."""

from labkit.compiling import Array

# Vertex u's neighbors are neighbors[offsets[u] : offsets[u + 1]], ascending.
Offsets = Array
Neighbors = Array

Vertices = Array  # any list of them
Labels = Array  # for each vertex: the smallest known vertex of its component
Parents = Array  # for each vertex: its parent in a forest, or itself
Scores = Array  # for each vertex: a float
Flags = Array  # 0 or 1 for each entry, in one byte
Edges = Array  # any list of edges, by their numbers
Work = Array  # for each thread: what it has done, which `lk.count` reports
