"""Faster methods, for the reader who wants more. `method=` chooses them.

Start with pagerank.py or triangles.py. The truss pipeline is in truss.py, and
has its stages in these files, in the order in which they run:

sparse      with no hubs: keep only the vertices that lie in a triangle
ordering    number the vertices by degree
orienting   drop vertices of too low a degree, and give each edge to one end
queries     on ranks: send each list to the owners who can close its wedges
wedges      count each edge's triangles
copies      on ranks: keep others' edges that lie in a triangle found here
index       store each edge's triangles, so that removing it needs no search
removal     one round of peeling
rounds      on ranks: the messages of a round

In shared memory the whole graph is one part, and `comm` is None. Some loops
write an entry first and then decide whether to keep it, by `size += wanted`.
That saves an `if` which the processor could not predict.
"""
