"""Solid cells, as meshes of tetrahedra or hexahedra that are refined by meshing anew, or embedded in a grid."""
