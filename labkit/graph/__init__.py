"""Graphs: storing, generating, reading and partitioning them."""
