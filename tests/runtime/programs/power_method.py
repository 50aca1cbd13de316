"""The largest eigenvalue of a diagonal matrix, with the help of a sibling module."""

import numpy as np
import vectors
from vectors import dot, rank

diagonal = np.array([1.0, 2.0 + rank])
x = np.ones(2)
for _ in range(5):
    x = diagonal * x
    x /= dot(x, x) ** 0.5
print(rank, round(dot(x, diagonal * x), 6), vectors.calls)
