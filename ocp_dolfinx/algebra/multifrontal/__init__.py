"""A direct solver whose work and memory are divided among the ranks."""
