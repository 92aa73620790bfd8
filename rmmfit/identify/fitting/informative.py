"""Whether the modes can determine the parameters at all."""

from itertools import product

import numpy as np

from rmmfit.arrays import Array
from rmmfit.errors import InputError
from rmmfit.identify.fitting.objective import Objective
from rmmfit.mechanics import modes, voigt
from rmmfit.mechanics.symmetry import independent_tensors
from rmmfit.models.base import Continuum

# The test on the elasticity tensor looks at no more than the first so many modes.
_MOST_MODES_CHECKED = 2000


def require_informative_modes(objective: Objective, x: Array, chosen: Array, model: Continuum) -> None:
    """Refuse the chosen modes (modes, coefficients) if they give too few independent equations.

    There are two tests. The fit's Jacobian at the coordinates x must have the rank that the whole energy matrices would
    give it. And the modes must determine the free moduli of an elasticity tensor of the cell's symmetry class.
    """
    objective.solve(x)
    # The derivatives (entries, coordinates) of the whole energy matrices, which hold all that any modes could tell.
    of_all_modes = np.vstack(objective.output_slopes(x))
    norms = np.linalg.norm(of_all_modes, axis=0)
    effects = norms * objective.space.step_sizes(x)
    has_effect = effects > 1e-7 * effects.max()
    # A direction counts as possible only if it is clearly present, and as given unless it is nearly rounding.
    possible = _rank(of_all_modes[:, has_effect] / norms[has_effect], 1e-4)
    given = _rank(objective.jacobian(x)[:, has_effect] / norms[has_effect], 1e-9)
    _require_equations(given, possible, len(chosen))

    tensors = independent_tensors(model.medium.symmetry, model.dimension)
    # The Cosserat modulus mu_c is no entry of that tensor, so fixing it saves no equation.
    free_moduli = len(tensors) - len(model.options.fixed.keys() - {"mu_c"})
    _require_equations(_elastic_rank(chosen, tensors, model.medium.lattice.edges), free_moduli, len(chosen))


def _require_equations(given: int, needed: int, mode_count: int) -> None:
    if given < needed:
        raise InputError(
            f"These {mode_count} modes cannot determine the parameters: they give {given} independent equations "
            f"where {needed} are needed (on a cubic cell, stretch x and stretch y give the same one). Add modes that "
            "mix stretch, shear and bending, or raise modes.count.",
            key="modes",
        )


def _elastic_rank(chosen: Array, tensors: list[Array], edges: Array) -> int:
    """How many combinations of these Voigt matrices the modes tell apart, in a homogeneous box with these edges."""
    dimension = len(edges)
    chosen = chosen[:_MOST_MODES_CHECKED]
    unit_modes = chosen / np.linalg.norm(chosen, axis=1, keepdims=True)
    # The strain of a mode is linear, so Gauss's points integrate its energy, and central differences are exact.
    points = np.array(list(product((1, -1), repeat=dimension))) * edges / np.sqrt(12)
    differences = [
        modes.displacements(points + step) - modes.displacements(points - step) for step in np.eye(dimension)
    ]
    # By component of u, axis, point and basis mode. They are twice the gradients, which changes no rank.
    gradients = np.transpose(differences, (2, 0, 1, 3))
    # By point, Voigt component and mode.
    strains = np.stack(voigt.strain(gradients, dimension), axis=1) @ unit_modes.T
    energies = np.einsum("pim,tij,pjm->mt", strains, np.array(tensors), strains, optimize=True)
    return _rank(energies, 1e-6)


def _rank(matrix: Array, tolerance: float) -> int:
    """The number of singular values above `tolerance` times the matrix's Frobenius norm."""
    return int(np.linalg.matrix_rank(matrix, tol=tolerance * np.linalg.norm(matrix))) if matrix.size else 0
