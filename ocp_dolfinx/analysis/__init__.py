"""Norms, Taylor tests, error estimates and mesh adaptation."""
