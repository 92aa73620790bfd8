"""Writing the meshed cell as a gmsh file."""

from pathlib import Path

import numpy as np

from rmmfit.arrays import Array
from rmmfit.formats import gmsh_mesh
from rmmfit.geometry.solid import elements
from rmmfit.geometry.solid.mesh import SolidMesh
from rmmfit.geometry.unit_cell import UnitCell, shown

# gmsh lists the nodes on a triangle's edges in the order 01, 12, 20, and Basix in the order 12, 20, 01.
_GMSH_TRIANGLE = [0, 1, 2, 5, 3, 4]


def write_msh(path: Path, cell: UnitCell, labels: list[str]) -> None:
    """Write the whole cell in physical units. `labels` name the phases, and each becomes a physical group."""
    mesh = shown(cell.mesh).unfolded()
    if isinstance(mesh, SolidMesh):
        points = mesh.points
        cells = _solid_cells(mesh)
    else:
        points, triangles = mesh.six_nodes()
        cells = triangles[:, _GMSH_TRIANGLE]
    element_labels = np.array(labels)[mesh.phases]
    groups = {label: np.flatnonzero(element_labels == label) for label in labels if label in element_labels}
    gmsh_mesh.write(path, points * cell.size, cells, groups)


def _solid_cells(mesh: SolidMesh) -> Array:
    """The elements' nodes in gmsh's order, with mirrored elements turned the right way out."""
    count = mesh.cells.shape[1]
    reference = elements.reference_nodes(count)
    # Exchanging two reference axes reverses an element's orientation.
    exchanged = [reference.tolist().index([y, x, z]) for x, y, z in reference.tolist()]
    is_mirrored = elements.jacobians(mesh.nodes, reference.mean(axis=0, keepdims=True))[:, 0] < 0
    cells = mesh.cells.copy()
    cells[is_mirrored] = cells[is_mirrored][:, exchanged]
    return cells[:, elements.gmsh_order(count)]
