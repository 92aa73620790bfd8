"""A continuum's fields at the Gauss points of a rectilinear grid, from which its matrices follow as dense products.

The fields are UFL's, evaluated by FFCx. For hexahedra of high degree, the products are many times faster than a
compiled form, and they keep no DOLFINx object alive.
"""

from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np
import ufl
from scipy import sparse

from rmmfit.arrays import Array, batches
from rmmfit.continuum import weak_forms
from rmmfit.fem.compat import evaluate_basis
from rmmfit.fem.jit import compile_expression
from rmmfit.fem.meshes import cell_vertices
from rmmfit.models.base import Continuum

# A batch of elements has about so many numbers in its samples.
_NUMBERS_A_BATCH = 8_000_000


def field_samples(space: Any, model: Continuum, degree: int, elements: Array) -> Iterator[tuple[Array, Array]]:
    """Batches of the given elements, each with its samples B of the shape (elements, Gauss points, components, dofs).

    B holds the fields of each basis function, times the root of the point's weight. So Σ Bᵀ H B over the points is an
    element's matrix for the energy density ½ qᵀ H q in the fields q. There are `degree` + 1 points along each axis.
    """
    roots, line_weights = np.polynomial.legendre.leggauss(degree + 1)
    points = np.array(list(product((roots + 1) / 2, repeat=model.dimension)))
    weights = np.prod(list(product(line_weights / 2, repeat=model.dimension)), axis=1)
    fields = weak_forms.fields(model, *weak_forms.split(model, ufl.TrialFunction(space)))
    components = weak_forms.flattened(model, fields)
    expression = compile_expression(ufl.as_vector(components), points)

    volumes = np.ptp(cell_vertices(space.mesh), axis=1).prod(axis=1)
    step = max(_NUMBERS_A_BATCH // (len(points) * len(components) * space.dofmap.list.shape[1]), 1)
    for start in range(0, len(elements), step):
        batch = elements[start : start + step].astype(np.int32)
        samples = evaluate_basis(expression, space, batch, len(points))
        samples *= np.sqrt(np.outer(volumes[batch], weights))[..., None, None]
        yield batch, samples


def first_alike(mesh: Any, scales: Array | None) -> Array:
    """For each element of a rectilinear grid, the first that has its shape, its orientation and any `scales`.

    Such elements have the same matrix. A grid that is graded towards both ends has most shapes eight times or more.
    `scales` has a row for each element, with what face layers multiply its fields by, or is None without layers.
    """
    vertices = cell_vertices(mesh)
    edges = (vertices - vertices[:, :1]).reshape(len(vertices), -1)
    mesh.topology.create_entity_permutations()
    # The edges are compared to ten digits. Adding zero turns −0.0 into 0.0.
    mantissas, exponents = np.frexp(edges)
    traits = [mantissas.round(10) + 0.0, exponents, mesh.topology.get_cell_permutation_info()[:, None]]
    if scales is not None:
        traits.append(scales)
    _, firsts, kinds = np.unique(np.hstack(traits), axis=0, return_index=True, return_inverse=True)
    return firsts[kinds.ravel()]


def element_matrices(samples: Array, hessian: Array) -> Array:
    """Σ Bᵀ H B over the points, for samples B (elements, points, components, dofs): shape (elements, dofs, dofs)."""
    element_count = len(samples)
    dof_count = samples.shape[-1]
    # Most terms depend on few combinations of the fields, so the product is taken in the eigenvectors of H.
    moduli, combinations = np.linalg.eigh(hessian)
    is_seen = np.abs(moduli) > 1e-15 * np.abs(moduli).max()
    if not is_seen.any():
        return np.zeros((element_count, dof_count, dof_count))
    strains = combinations[:, is_seen].T @ samples
    stresses = (strains * moduli[is_seen, None]).reshape(element_count, -1, dof_count)
    strains = strains.reshape(stresses.shape)
    matrices = stresses.swapaxes(1, 2) @ strains

    # Most entries are zero but for rounding, as the bases are orthogonal along an axis. Those below about
    # 1e-14 √(K_ii K_jj) are set to zero, which keeps the assembled matrix sparse.
    noise = np.sqrt(1e-14 * np.abs(stresses * strains).sum(axis=1))
    noise += 1e-8 * noise.max(axis=1, keepdims=True)
    for matrix, dof_noise in zip(matrices, noise, strict=True):
        matrix *= np.abs(matrix) > np.outer(dof_noise, dof_noise)
    return matrices


class MatrixAssembler:
    """Sums element matrices into one sparse `matrix`, for elements with the given dofs (elements, dofs) among `size`.

    `places` (elements, dofs, dofs) tells where each entry of each element goes among the matrix's stored values.
    """

    def __init__(self, element_dofs: Array, size: int) -> None:
        row_starts = np.arange(0, element_dofs.size + 1, element_dofs.shape[1])
        ones = np.ones(element_dofs.size, dtype=bool)
        incidence = sparse.csr_array((ones, element_dofs.ravel(), row_starts), (len(element_dofs), size))
        pattern = sparse.csr_array(incidence.T.tocsr() @ incidence)
        pattern.sort_indices()
        # With its entries numbered, the pattern tells the place of each pair of dofs when it is indexed by them.
        pattern.data = np.arange(pattern.nnz, dtype=np.int32)
        dof_count = element_dofs.shape[1]
        by_batch = []
        for dofs in batches(element_dofs, dof_count**2):
            rows = np.repeat(dofs, dof_count, axis=1).ravel()
            columns = np.tile(dofs, dof_count).ravel()
            by_batch.append(pattern[rows, columns])
        self.places = np.concatenate(by_batch).reshape(-1, dof_count, dof_count)
        self.matrix = sparse.csr_array((np.zeros(pattern.nnz), pattern.indices, pattern.indptr), pattern.shape)

    def add(self, elements: Array, matrix: Array) -> None:
        """Add one matrix (dofs, dofs) for each of these elements."""
        nonzero = np.flatnonzero(matrix)
        values = matrix.ravel()[nonzero]
        for element in elements:
            # An element's places all differ.
            self.matrix.data[self.places[element].ravel()[nonzero]] += values
