"""The fields of a continuum's solution, with the stresses that follow from its energy."""

import numpy as np
import ufl

from rmmfit.arrays import Array
from rmmfit.continuum.discretisation import Discretisation
from rmmfit.fem.sampling import Sampled, sample
from rmmfit.models import kinematics
from rmmfit.models.base import CURVATURE
from rmmfit.models.parameters import Values


def sample_fields(elements: Discretisation, solution: Array, values: Values, size: float = 1.0) -> Sampled:
    """u, P, the force stress ∂W/∂∇u, the micro stress ∂W/∂P + ∂W/∂∇u and the moment stress.

    `size` is the number of cells in a unit of the mesh's length.
    """
    model, function = elements.model, elements.function(solution)
    fields = elements.fields(function)
    entries = [
        getattr(fields, name)[index] for name, shape in kinematics.layout(model).items() for index in np.ndindex(shape)
    ]
    expression = ufl.as_vector([*elements.displacement(function), *entries])
    points, triangles, found = sample(elements.mesh, expression, elements.degree)
    moduli = {name: matrix / (size**2 if name == CURVATURE else 1) for name, matrix in model.moduli(values).items()}
    state = kinematics.split(model, found[:, 2:])
    stress = kinematics.split(model, found[:, 2:] @ kinematics.hessian(model, moduli))
    named = {"u": found[:, :2], "force_stress": stress["grad_u"]}
    if model.micro_space:
        named |= {
            "P": state["P"],
            "micro_stress": stress["P"] + stress["grad_u"],
            "moment_stress": stress["curl_P" if "curl_P" in stress else "grad_P"],
        }
    return Sampled(points, triangles, named)
