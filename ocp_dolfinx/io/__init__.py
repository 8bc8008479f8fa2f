"""Meshes in; fields, pictures, tables and the report out."""
