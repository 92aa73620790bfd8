"""The fields of a continuum's solution, with the stresses that follow from its energy."""

import numpy as np
import ufl

from rmmfit.arrays import Array
from rmmfit.continuum import weak_forms
from rmmfit.continuum.discretisation import Discretisation
from rmmfit.continuum.grids import user_grid
from rmmfit.continuum.solvers.enriched import EnrichedSolver
from rmmfit.fem.sampling import sample, subdivision
from rmmfit.models import kinematics
from rmmfit.models.base import Continuum
from rmmfit.models.parameters import Values
from rmmfit.results.fields import SampledFields

# An enriched element is sampled on a grid with so many cells along each axis.
_SAMPLED_CELLS = 28


def sample_fields(elements: Discretisation, solution: Array, values: Values, size: float = 1.0) -> SampledFields:
    """u, P, the force stress ∂W/∂∇u, the micro stress ∂W/∂P + ∂W/∂∇u and the moment stress, for given parameters.

    `elements` is the discretised continuum, and `solution` has its dofs. The moment stress is ∂W/∂(Curl P) or ∂W/∂∇P.
    `size` is the number of cells in a unit of the mesh's length.
    """
    model = elements.model
    u, P = weak_forms.split(model, elements.function(solution))
    components = weak_forms.flattened(model, weak_forms.fields(model, u, P))
    component_count = len(components)
    if elements.scales is not None:
        components += weak_forms.flattened(model, weak_forms.multipliers(model, elements.scales))
    points, simplices, sampled = sample(elements.mesh, ufl.as_vector([*u, *components]), elements.degree)
    displacements, q, scales = np.split(sampled, [model.dimension, model.dimension + component_count], axis=1)
    named = _named_fields(model, values, size, displacements, q, None if elements.scales is None else scales)
    return SampledFields(points, simplices, named)


def sample_enriched_fields(
    solver: EnrichedSolver, model: Continuum, solution: Array, values: Values, size: float
) -> SampledFields:
    """The fields of `sample_fields` for a solid specimen in its enriched element, on a grid that is graded for them.

    `solution` is a combination of the solver's columns, for the parameters `values` and a specimen of `size` cells.
    """
    lines = user_grid(model.medium.lattice.edges, _SAMPLED_CELLS, 1, graded=True).lines
    indices, simplices = subdivision(3, is_simplex=False, divisions=_SAMPLED_CELLS)
    points = np.stack([along[index] for along, index in zip(lines, indices.T.astype(int), strict=True)], axis=1)
    displacements, q = solver.sampled(solution, lines)
    return SampledFields(points, simplices, _named_fields(model, values, size, displacements, q))


def _named_fields(
    model: Continuum, values: Values, size: float, displacements: Array, q: Array, scales: Array | None = None
) -> dict[str, Array]:
    """The fields by name, from u and from the components q (points, components) on which the energy depends.

    With face layers, `scales` has the shape of q and multiplies it in the energy.
    """
    # With the scales S of any layers, W = ½ (S q)ᵀ H (S q), so ∂W/∂q = S H S q.
    H = kinematics.hessian(model, model.energy(values).with_lengths(1 / size))
    derivatives = q @ H if scales is None else (q * scales) @ H * scales
    stresses = kinematics.split(model, derivatives)
    named = {"u": displacements, "force_stress": stresses["grad_u"]}
    if model.micro_space:
        named["P"] = kinematics.split(model, q)["P"]
        named["micro_stress"] = stresses["P"] + stresses["grad_u"]
        named["moment_stress"] = stresses["curl_P" if "curl_P" in stresses else "grad_P"]
    return named
