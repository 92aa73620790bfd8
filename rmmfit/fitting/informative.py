"""Whether the modes can determine the parameters at all."""

import numpy as np

from rmmfit import modes
from rmmfit.arrays import Array
from rmmfit.errors import InputError
from rmmfit.fitting.objective import Objective
from rmmfit.models.base import Continuum
from rmmfit.tensors import class_basis


def require_informative_modes(objective: Objective, x: Array, chosen: Array, model: Continuum) -> None:
    """The modes must tell apart the moduli of the cell's class, and all that any modes could tell apart at x."""
    tensors = list(class_basis(model.lattice.symmetry).values())
    objective.solve(x)
    slopes = np.vstack(objective.slopes(x))
    sizes = np.linalg.norm(slopes, axis=0)
    effects = sizes * objective.space.units(x)
    useful = effects > 1e-7 * effects.max()
    moduli = len(tensors) - len(model.settings.fixed.keys() - {"mu_c"})
    counts = [
        (_rank(slopes[:, useful] / sizes[useful], 1e-4), _rank(objective.jacobian(x)[:, useful] / sizes[useful], 1e-9)),
        (moduli, _elastic_rank(chosen, tensors, model.lattice.aspect)),
    ]
    for needed, found in ((needed, found) for needed, found in counts if found < needed):
        raise InputError(
            f"These {len(chosen)} modes cannot determine the parameters: they give {found} independent equations "
            f"where {needed} are needed (on a cubic cell, stretch x and stretch y give the same one). Add modes that "
            "mix stretch, shear and bending, or raise modes.count.",
            key="modes",
        )


def _elastic_rank(chosen: Array, tensors: list[Array], aspect: float) -> int:
    """How many combinations of these tensors a homogeneous body in these modes can tell apart."""
    sample = chosen[:2000] / np.linalg.norm(chosen[:2000], axis=1, keepdims=True)
    # The strain of a mode is linear in x and y, so its values at four points stand for all of it.
    points = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]]) * [1, aspect] / 12**0.5
    dx, dy = (modes.displacements(points + step) - modes.displacements(points - step) for step in np.eye(2))
    strains = np.stack([dx[:, 0], dy[:, 1], dy[:, 0] + dx[:, 1]], axis=1) @ sample.T
    return _rank(np.einsum("pim,tij,pjm->mt", strains, np.array(tensors), strains, optimize=True), 1e-6)


def _rank(matrix: Array, floor: float) -> int:
    return int(np.linalg.matrix_rank(matrix, tol=floor * np.linalg.norm(matrix))) if matrix.size else 0
