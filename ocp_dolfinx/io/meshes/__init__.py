"""gmsh and XDMF files in."""
