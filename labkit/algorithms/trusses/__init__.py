"""The stages of the fast truss pipeline, in the order that they run. `truss.py` puts them together.

orienting   drop vertices of too low a degree, and give each edge to its end of lower degree
queries     on ranks: send each list of edges to the owners who can close its wedges
wedges      count each edge's triangles
copies      on ranks: keep the other ranks' edges that lie in a triangle found here
index       store each edge's triangles, so that removing it needs no search
reference   a method that shares nothing with these, for the verifiers

In shared memory the whole graph is one part, and `comm` is None.
"""
