"""The quadratic serendipity element with nodal dofs: the quadrilateral of 8 nodes and the hexahedron of 20.

Basix's own has integral moments on the edges. With values at their middles, it is the element of engineers' solvers.
"""

from functools import cache
from typing import Any

import basix.ufl
import numpy as np


@cache
def nodal_serendipity(shape: Any) -> Any:
    """The scalar element on a Basix cell type. Its dofs are those of the vertices and then those of the edges."""
    with_moments = basix.ufl.element("serendipity", shape, 2).basix_element
    vertices = basix.geometry(shape)
    # For each dimension and each entity of that dimension, the points at which it has a dof.
    points = [
        [vertices[entity].mean(axis=0)[None][: 1 if dimension < 2 else 0] for entity in entities]
        for dimension, entities in enumerate(basix.topology(shape))
    ]
    weights = [[np.ones((len(of_entity), 1, len(of_entity), 1)) for of_entity in entities] for entities in points]
    return basix.ufl.custom_element(
        shape, [], with_moments.wcoeffs, points, weights, 0, basix.MapType.identity, basix.SobolevSpace.H1, False, 1, 2
    )
