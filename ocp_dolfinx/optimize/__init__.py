"""Optimisers. They see vectors, an inner product and a set, never a mesh."""
