"""Pictures and animations, with pyvista."""
