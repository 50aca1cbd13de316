"""The stages that triangles, truss, groups and influencers share, in the order that they run.

ordering    drop vertices of too low a degree, and point every edge at its end of higher degree
wedges      find triangles as wedges that an edge closes
queries     the same across ranks: ask the owner of the closing edge
index       for each edge, the triangles that it lies in, within a memory budget
peeling     remove edges of too little support, round by round
reference   a plain method that shares nothing with these, for the verifiers

In shared memory the whole graph is one part, and `comm` is None.
"""
