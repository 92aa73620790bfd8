"""The quadratic serendipity element with nodal dofs: the quadrilateral of 8 nodes and the hexahedron of 20.

Basix's own has integral moments on the edges. With values at their middles, it is the element of engineers' solvers.
"""

from functools import cache
from typing import Any

import basix.ufl
import numpy as np

from rmmfit.arrays import Array


@cache
def nodal_serendipity(shape: Any) -> Any:
    """The scalar element on a Basix cell type. Its dofs are those of the vertices and then those of the edges."""
    with_moments = basix.ufl.element("serendipity", shape, 2).basix_element
    vertices = basix.geometry(shape)

    def dof_points(entity: list[int], dimension: int) -> Array:
        """The points (dofs, coordinates) of an entity: the middle of a vertex or an edge, and none of any other."""
        middle = vertices[entity].mean(axis=0, keepdims=True)
        return middle if dimension < 2 else middle[:0]

    points = [
        [dof_points(entity, dimension) for entity in entities]
        for dimension, entities in enumerate(basix.topology(shape))
    ]
    # Each dof is the value at its point. Basix wants the shape (dofs, components, points, derivatives).
    weights = [[np.ones((len(of_entity), 1, len(of_entity), 1)) for of_entity in entities] for entities in points]
    # The element is scalar, its dofs take no derivatives, and it is not discontinuous. The last two arguments tell
    # Basix that it holds the Lagrange element of degree 1, and lies within that of degree 2.
    return basix.ufl.custom_element(
        shape, [], with_moments.wcoeffs, points, weights, 0, basix.MapType.identity, basix.SobolevSpace.H1, False, 1, 2
    )
