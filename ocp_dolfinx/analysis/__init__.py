"""Norms, projections, rates, Taylor tests and mesh refinement."""
