"""How code runs: the entry point, the NumPy route, precision, meshes and pytrees."""
