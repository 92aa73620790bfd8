"""A continuum on a mesh: its spaces, weak forms and boundary conditions. Each rank has its own."""

from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any

import basix.ufl
import dolfinx
import numpy as np
import ufl
from numpy.polynomial.polynomial import polyder, polyval2d
from scipy import sparse

from rmmfit.arrays import Array
from rmmfit.fem.jit import compile_form
from rmmfit.fem.meshes import facet_measure, facet_nodes
from rmmfit.models.base import Continuum, Fields
from rmmfit.models.terms import Term


class Discretisation:
    """Lagrange elements for u, and for P either N1curl rows or Lagrange components, all of one degree."""

    def __init__(self, mesh: Any, model: Continuum, degree: int) -> None:
        self.mesh, self.model, self.degree = mesh, model, degree
        shape = mesh.basix_cell()
        lagrange = basix.ufl.element("Lagrange", shape, degree)
        micro = [lagrange] * 4 if model.micro_space == "H1" else []
        if model.micro_space == "H(curl)":
            micro = [basix.ufl.element("N1curl", shape, degree)] * 2
        self.space = dolfinx.fem.functionspace(mesh, basix.ufl.mixed_element([lagrange] * 2 + micro))
        self.size = int(self.space.dofmap.index_map.size_local)
        self.dx = ufl.dx(domain=mesh, degree=2 * degree)
        self._forms: dict[str, tuple[Any, Any]] = {}

    def displacement(self, function: Any) -> Any:
        return ufl.as_vector(ufl.split(function)[:2])

    def fields(self, function: Any) -> Fields:
        grad_u, micro = ufl.grad(self.displacement(function)), ufl.split(function)[2:]
        if self.model.micro_space == "H(curl)":
            P = ufl.as_matrix([[row[0], row[1]] for row in micro])
            return Fields(grad_u, P, curl_P=ufl.as_vector([ufl.curl(row) for row in micro]))
        if self.model.micro_space == "H1":
            P = ufl.as_matrix([micro[:2], micro[2:]])
            return Fields(grad_u, P, grad_P=ufl.grad(P))
        return Fields(grad_u)

    @cached_property
    def _arguments(self) -> tuple[Fields, Fields]:
        return self.fields(ufl.TrialFunction(self.space)), self.fields(ufl.TestFunction(self.space))

    def _form(self, measure: str) -> tuple[Any, Any]:
        """The compiled weak form of one measure, and the constant that holds its moduli."""
        if measure not in self._forms:
            trials, tests = (self.model.measures(fields)[measure] for fields in self._arguments)
            moduli = dolfinx.fem.Constant(self.mesh, np.zeros((len(trials[0]),) * 2))
            pairs = zip(trials, tests, strict=True)
            density = sum(ufl.inner(moduli * ufl.as_vector(a), ufl.as_vector(b)) for a, b in pairs)
            self._forms[measure] = compile_form(density * self.dx, self.mesh.comm), moduli
        return self._forms[measure]

    def assemble(self, terms: Iterable[Term]) -> Iterator[Any]:
        """The matrix of each term. All have one pattern, and each is valid until the next is drawn."""
        matrix = None
        for term in terms:
            form, moduli = self._form(term.measure)
            moduli.value[...] = term.pattern
            if matrix is None:
                matrix = dolfinx.fem.create_matrix(form)
            matrix.data[:] = 0
            dolfinx.fem.assemble_matrix(matrix, form)
            yield sparse.csr_array((matrix.data, matrix.indices, matrix.indptr), shape=(self.size, self.size))

    def energy(self, solution: Array, moduli: dict[str, Array]) -> float:
        """∫W from the strains themselves. In uᵀKu, large displacements cancel only to rounding."""
        measures = self.model.measures(self.fields(self.function(solution)))
        constants = {name: dolfinx.fem.Constant(self.mesh, np.array(M, dtype=float)) for name, M in moduli.items()}
        vectors = [(name, ufl.as_vector(vector)) for name in constants for vector in measures[name]]
        density = sum(ufl.inner(constants[name] * vector, vector) for name, vector in vectors)
        return float(dolfinx.fem.assemble_scalar(compile_form(density * self.dx, self.mesh.comm))) / 2

    def interpolate(self, polynomials: Array, with_gradient: bool = True) -> Array:
        """The unknowns of a polynomial u, given by a matrix of coefficients per component, and P = ∇u."""
        function = dolfinx.fem.Function(self.space)
        for row, polynomial in enumerate(polynomials):
            if not polynomial.any():
                continue
            slopes = [polyder(polynomial, axis=axis) for axis in (0, 1)]
            parts = {row: [polynomial]}
            if with_gradient and self.model.micro_space == "H(curl)":
                parts[2 + row] = slopes
            elif with_gradient and self.model.micro_space == "H1":
                parts |= {2 + 2 * row + axis: [slopes[axis]] for axis in (0, 1)}
            for index, part in parts.items():
                function.sub(index).interpolate(lambda x, part=part: np.array([polyval2d(x[0], x[1], c) for c in part]))
        return np.array(function.x.array)

    def function(self, values: Array) -> Any:
        function = dolfinx.fem.Function(self.space)
        function.x.array[:] = values
        return function

    def unknowns_on(self, part: int, facets: Array) -> Array:
        """The unknowns of one part of the space; parts 0 and 1 are the components of u."""
        return dolfinx.fem.locate_dofs_topological(self.space.sub(part), 1, facets.astype(np.int32))

    def coupled_unknowns(self, facets: Array, row: int) -> tuple[Array, Array]:
        """The unknowns that consistent coupling holds where component `row` of u is prescribed.

        Second come the facets on which no single unknown expresses the condition: those that are not
        parallel to an axis, unless the elements are N1curl and all of P·τ is held.
        """
        coupling, nothing = self.model.coupling, np.zeros(0, dtype=np.int32)
        if coupling == "free":
            return nothing, nothing
        if coupling == "tangential" and self.model.micro_space == "H(curl)":
            return self.unknowns_on(2 + row, facets), nothing
        spans = np.ptp(self.mesh.geometry.x[facet_nodes(self.mesh, facets), :2], axis=1)
        along = [spans[:, 1 - axis] <= 1e-9 * spans[:, axis] for axis in (0, 1)]
        slanted = facets[~(along[0] | along[1])]
        if coupling == "normal":
            return self.unknowns_on(2 + row, facets[along[1 - row]]), slanted
        return np.concatenate([self.unknowns_on(2 + 2 * row + k, facets[along[k]]) for k in (0, 1)]), slanted

    def mirrored_unknowns(self, facets: Array, axis: int, row: int) -> Array:
        """The unknowns that vanish on a mirror plane normal to `axis` if component `row` of u is odd."""
        parts = [row]
        if self.model.micro_space == "H(curl)":
            parts += [2 + row]
        elif self.model.micro_space == "H1":
            parts += [2 + 2 * row + (1 - axis), 2 + 2 * (1 - row) + axis]
        return np.concatenate([self.unknowns_on(part, facets) for part in parts])

    def coupling_penalty(self, facets: Array, rows: Array) -> Any:
        """The matrix of ∫ ½ Σ rows_i ((P − ∇u)·τ)_i², or of the normal component alone if that is held."""
        normal = ufl.FacetNormal(self.mesh)
        trial, test = ((f.P - f.grad_u) * ufl.perp(normal) for f in self._arguments)
        if self.model.coupling == "normal":
            trial, test = (ufl.dot(mismatch, normal) * normal for mismatch in (trial, test))
        weights = dolfinx.fem.Constant(self.mesh, np.asarray(rows, dtype=float))
        form = ufl.inner(ufl.elem_mult(weights, trial), test) * facet_measure(self.mesh, facets, 2 * self.degree)
        return sparse.csr_array(dolfinx.fem.assemble_matrix(compile_form(form, self.mesh.comm)).to_scipy(), copy=True)

    def load(self, polynomials: Array, facets: Array | None = None) -> Array:
        """The load vector of a polynomial traction on the facets or, without facets, of a body force."""
        force = self.displacement(self.function(self.interpolate(polynomials, with_gradient=False)))
        measure = self.dx if facets is None else facet_measure(self.mesh, facets, 2 * self.degree)
        form = ufl.inner(force, self.displacement(ufl.TestFunction(self.space))) * measure
        return np.array(dolfinx.fem.assemble_vector(compile_form(form, self.mesh.comm)).array)
