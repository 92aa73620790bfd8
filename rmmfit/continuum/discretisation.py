"""A continuum on a mesh of one rank: its matrices, its loads and its energies."""

from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any

import dolfinx
import numpy as np
import ufl
from scipy import sparse

from rmmfit.arrays import Array
from rmmfit.continuum import weak_forms
from rmmfit.continuum.boundaries import BoundaryDofs
from rmmfit.continuum.samples import MatrixAssembler, element_matrices, field_samples, first_alike
from rmmfit.fem.jit import compile_form
from rmmfit.fem.meshes import cell_vertices, facet_measure
from rmmfit.mechanics.polynomials import evaluate, gradient
from rmmfit.models.base import Continuum
from rmmfit.models.energy import Energy, Fields, Pair
from rmmfit.models.kinematics import hessian, scale_of_component
from rmmfit.models.terms import Term

# The samples of the fields are kept between matrices if the element matrices have fewer entries than this.
_MOST_KEPT_SAMPLES = 15_000_000


class Discretisation:
    """The mixed `space` of a continuum's u and P in elements of one degree, with `size` dofs.

    Matrices are SciPy's, and vectors NumPy's. With face layers, the function `scales` multiplies the fields in each
    element; without them it is None. The *fields* are those on which the energy depends: ∇u and, if there is a P, both
    P and its curl or its gradient. `facets` are always numbers of the mesh's facets.

    A classical continuum on a grid can have *reduced* elements: quadratic serendipity elements whose energy is
    integrated at two Gauss points along each axis. They have half the dofs of Lagrange elements, and do not lock.
    """

    def __init__(
        self, mesh: Any, model: Continuum, degree: int, has_layers: bool = False, is_reduced: bool = False
    ) -> None:
        self.mesh = mesh
        self.model = model
        self.degree = degree
        self.space = dolfinx.fem.functionspace(mesh, weak_forms.element(model, mesh, degree, is_reduced))
        self.boundary_dofs = BoundaryDofs(self.space, model)
        self.size = int(self.space.dofmap.index_map.size_local * self.space.dofmap.index_map_bs)
        self.dx = ufl.dx(domain=mesh, degree=2 * degree)
        # The energy is integrated at as many Gauss points as Lagrange elements of this degree need.
        self.rule_degree = degree - 1 if is_reduced else degree
        self.scales = weak_forms.scale_field(mesh) if has_layers else None

    @property
    def centres(self) -> Array:
        """The centre of each element: shape (elements, dimension)."""
        return cell_vertices(self.mesh).mean(axis=1)

    def function(self, values: Array) -> Any:
        """The DOLFINx function with these values of the dofs."""
        function = dolfinx.fem.Function(self.space)
        function.x.array[:] = values
        return function

    def displacement(self, function: Any) -> Any:
        """The part u of a function of the mixed space."""
        u, _ = weak_forms.split(self.model, function)
        return u

    def _fields(self, function: Any) -> Fields:
        return weak_forms.fields(self.model, *weak_forms.split(self.model, function), self.scales)

    @cached_property
    def _trial_and_test(self) -> tuple[Fields, Fields]:
        return self._fields(ufl.TrialFunction(self.space)), self._fields(ufl.TestFunction(self.space))

    def _constant(self, values: Array) -> Any:
        return dolfinx.fem.Constant(self.mesh, np.array(values, dtype=float))

    def _measure(self, facets: Array | None) -> Any:
        return self.dx if facets is None else facet_measure(self.mesh, facets, 2 * self.degree)

    def _assembled(self, form: Any) -> Any:
        return sparse.csr_array(dolfinx.fem.assemble_matrix(compile_form(form, self.mesh.comm)).to_scipy(), copy=True)

    def _energy_form(self, energy: Energy, first: Fields, second: Fields) -> Any:
        moduli = {pair: self._constant(M) for pair, M in energy.moduli.items()}
        return weak_forms.bilinear(moduli, first, second) * self.dx(degree=2 * self.rule_degree)

    def stiffness(self, energy: Energy) -> Any:
        """The matrix K with ∫ W = ½ uᵀ K u, for an energy density W. A solid's mesh must be a rectilinear grid."""
        if self.model.dimension == 3:
            return next(self.stiffnesses_from_samples([energy]))
        return self.stiffness_from_form(energy)

    def stiffness_from_form(self, energy: Energy) -> Any:
        """K as DOLFINx assembles it from the UFL form, on any mesh."""
        return self._assembled(self._energy_form(energy, *self._trial_and_test))

    def stiffnesses_from_samples(self, energies: Iterable[Energy]) -> Iterator[Any]:
        """K for each energy by dense products, on a rectilinear grid. Each is overwritten by the next."""
        assembler = MatrixAssembler(self.space.dofmap.list, self.size)
        scales = None if self.scales is None else weak_forms.scales_of(self.scales)
        # Only the first of the elements that are alike is sampled, and its matrix is added for each of them.
        firsts = first_alike(self.mesh, scales)
        distinct, counts = np.unique(firsts, return_counts=True)
        alike = np.split(np.argsort(firsts, kind="stable"), np.cumsum(counts)[:-1])
        elements_like = dict(zip(distinct.tolist(), alike, strict=True))

        def batches() -> Iterator[tuple[Array, Array]]:
            for elements, samples in field_samples(self.space, self.model, self.rule_degree, distinct):
                if scales is not None:
                    # The samples are by element, Gauss point, component and dof, and each component has its scale.
                    samples *= scales[elements][:, None, scale_of_component(self.model), None]
                yield elements, samples

        kept = list(batches()) if len(distinct) * assembler.places[0].size < _MOST_KEPT_SAMPLES else None
        for energy in energies:
            assembler.matrix.data[:] = 0
            H = hessian(self.model, energy)
            for elements, samples in kept or batches():
                for first, matrix in zip(elements, element_matrices(samples, H), strict=True):
                    assembler.add(elements_like[first], matrix)
            yield assembler.matrix

    def term_matrices(self, terms: Iterable[Term]) -> Iterator[Any]:
        """The matrix K_k of each term. All have one pattern, and each is overwritten by the next."""
        if self.model.dimension == 3:
            yield from self.stiffnesses_from_samples(term.energy for term in terms)
            return
        # One compiled form serves all terms of a pair of strain measures, with its moduli as a constant.
        forms: dict[Pair, tuple[Any, Any]] = {}
        matrix = None
        for term in terms:
            if term.pair not in forms:
                moduli = self._constant(term.pattern)
                density = weak_forms.bilinear({term.pair: moduli}, *self._trial_and_test)
                forms[term.pair] = (compile_form(density * self.dx, self.mesh.comm), moduli)
            form, moduli = forms[term.pair]
            moduli.value[...] = term.pattern
            if matrix is None:
                matrix = dolfinx.fem.create_matrix(form)
            matrix.data[:] = 0
            dolfinx.fem.assemble_matrix(matrix, form)
            yield sparse.csr_array((matrix.data, matrix.indices, matrix.indptr), shape=(self.size, self.size))

    def energy(self, solution: Array, energy: Energy) -> float:
        """∫ W from the fields themselves. In ½ uᵀ K u, large displacements would cancel only to rounding."""
        fields = self._fields(self.function(solution))
        form = compile_form(self._energy_form(energy, fields, fields), self.mesh.comm)
        return float(dolfinx.fem.assemble_scalar(form)) / 2

    @cached_property
    def _scratch(self) -> tuple[Any, list[Any]]:
        """A function to interpolate into, and its parts, which are slow to make."""
        function = dolfinx.fem.Function(self.space)
        return function, [function.sub(index) for index in range(self.space.num_sub_spaces)]

    def interpolate(self, displacement: Array, with_gradient: bool = True) -> Array:
        """The dofs of a polynomial displacement u, with P = ∇u or else with P = 0.

        `displacement` holds the coefficients of each component, in the layout of `mechanics.polynomials`.
        """
        if not displacement.any():
            return np.zeros(self.size)
        # There is a polynomial for each part of the mixed space: u, and then the rows or the components of P.
        polynomials = [displacement]
        if with_gradient and self.model.micro_space == "H(curl)":
            polynomials += [gradient(component) for component in displacement]
        elif with_gradient and self.model.micro_space == "H1":
            polynomials += [derivative[None] for component in displacement for derivative in gradient(component)]
        function, parts = self._scratch
        function.x.array[:] = 0
        for part, polynomial in zip(parts, polynomials, strict=False):
            if polynomial.any():
                part.interpolate(lambda x, field=polynomial: evaluate(field, x.T).T)
        return np.array(function.x.array)

    def coupling_penalty(self, facets: Array, moduli: Array) -> Any:
        """The matrix of ∫ ½ Σ_i k_i ‖m_i‖² over facets, for moduli k_i and rows m_i of the mismatch in coupling.

        The mismatch is that of `weak_forms.mismatch`, and `moduli` has one k_i for each component of u.
        """
        normal = ufl.FacetNormal(self.mesh)

        def mismatch(function: Any) -> Any:
            return weak_forms.mismatch(self.model, *weak_forms.split(self.model, function), normal)

        trial = ufl.diag(self._constant(moduli)) * mismatch(ufl.TrialFunction(self.space))
        return self._assembled(ufl.inner(trial, mismatch(ufl.TestFunction(self.space))) * self._measure(facets))

    def mass(self, facets: Array | None = None) -> Any:
        """The matrix of ∫ u·v over the facets or, without facets, over the body."""
        u = self.displacement(ufl.TrialFunction(self.space))
        v = self.displacement(ufl.TestFunction(self.space))
        matrix = self._assembled(ufl.inner(u, v) * self._measure(facets))
        matrix.eliminate_zeros()
        return matrix

    def load(self, force: Array, facets: Array | None = None) -> Array:
        """The load vector of a polynomial traction on the facets or, without facets, of a polynomial body force."""
        f = self.displacement(self.function(self.interpolate(force, with_gradient=False)))
        v = self.displacement(ufl.TestFunction(self.space))
        form = compile_form(ufl.inner(f, v) * self._measure(facets), self.mesh.comm)
        return np.array(dolfinx.fem.assemble_vector(form).array)
