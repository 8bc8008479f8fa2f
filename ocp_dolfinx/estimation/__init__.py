"""A posteriori error estimates from the weak forms, and marking."""
