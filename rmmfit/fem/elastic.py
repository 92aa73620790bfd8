"""Classical elasticity on a mesh of several phases, plane or solid, assembled and solved across a communicator."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import basix.ufl
import dolfinx
import dolfinx.fem.petsc
import numpy as np
import ufl
from petsc4py import PETSc
from scipy import sparse

from rmmfit.arrays import Array, symmetric
from rmmfit.fem.compat import evaluate
from rmmfit.fem.jit import compile_expression, compile_form
from rmmfit.fem.matrices import diagonal_of, multiply
from rmmfit.fem.meshes import cell_count, from_mesh
from rmmfit.fem.multigrid import solve_iteratively
from rmmfit.fem.solver import solve_once
from rmmfit.geometry.mesh import Mesh
from rmmfit.mechanics import voigt
from rmmfit.runtime.resources import all_cores

# Above so many dofs, a factorisation gains from several threads.
THREADS_PAY = 150_000


def strain(u: Any) -> Any:
    """The Voigt strain of a UFL displacement."""
    return ufl.as_vector(voigt.strain(ufl.grad(u), len(u)))


class ElasticBody:
    """A body with the energy ½ ∫ ε(u)·C ε(u), where C is the Voigt matrix of each phase, in Lagrange elements.

    `nodes` (nodes, dimension) are the places of this rank's nodes. An array over the dofs holds this rank's rows, node
    by node and then by component, with a column for each load case. `element_numbers` tells for each of this rank's
    elements which it is in the given mesh. If `is_iterative` is set, systems are solved by multigrid.

    `stiffnesses` has the shape (phases, Voigt components, Voigt components), and `moduli` is the same as a DOLFINx
    function. `phases` has the phase of each of this rank's elements. `dofs` is the count over all ranks.
    """

    def __init__(self, comm: Any, mesh: Mesh, stiffnesses: Array, degree: int) -> None:
        self.comm = comm
        self.degree = degree
        self.dimension = mesh.dimension
        self.stiffnesses = stiffnesses
        self.is_iterative = False
        self.mesh = from_mesh(comm, mesh, degree)
        self.space = self.lagrange_space(degree)
        self.element_numbers = np.asarray(self.mesh.topology.original_cell_index)[: cell_count(self.mesh)]
        self.phases = mesh.phases[self.element_numbers]
        self.element_nodes = self.space.dofmap.list
        self.moduli = self.piecewise(stiffnesses)
        # On elements that are affine images of the reference one, strains have one degree less than u.
        self.dx = ufl.dx(domain=self.mesh, degree=2 * degree - 2 if mesh.is_affine else 2 * degree)
        index_map = self.space.dofmap.index_map
        self.nodes = self.space.tabulate_dof_coordinates()[: index_map.size_local, : self.dimension]
        self.dofs = self.dimension * index_map.size_global

    def lagrange_space(self, degree: int) -> Any:
        """The space of continuous vector fields of a degree on the body's mesh."""
        element = basix.ufl.element("Lagrange", self.mesh.basix_cell(), degree, shape=(self.dimension,))
        return dolfinx.fem.functionspace(self.mesh, element)

    def piecewise(self, per_phase: Array) -> Any:
        """A function that is constant in each phase, from an array with a number or a matrix for each."""
        element = basix.ufl.element("DG", self.mesh.basix_cell(), 0, shape=per_phase.shape[1:] or None)
        function = dolfinx.fem.Function(dolfinx.fem.functionspace(self.mesh, element))
        rows = function.function_space.dofmap.list[: len(self.phases), 0]
        values_by_row = function.x.array.reshape(-1, per_phase[0].size)
        values_by_row[rows] = per_phase[self.phases].reshape(len(rows), per_phase[0].size)
        function.x.scatter_forward()
        return function

    def stress(self, u: Any) -> Any:
        """The Voigt stress of a UFL displacement."""
        return self.moduli * strain(u)

    @cached_property
    def matrix(self) -> Any:
        """The stiffness matrix K, as a PETSc matrix."""
        u, v = ufl.TrialFunction(self.space), ufl.TestFunction(self.space)
        form = compile_form(ufl.inner(self.stress(u), strain(v)) * self.dx, self.comm)
        matrix = dolfinx.fem.petsc.assemble_matrix(form)
        matrix.assemble()
        return matrix

    def forget_matrix(self) -> None:
        """Free the stiffness matrix. It is assembled again if it is needed."""
        if (matrix := vars(self).pop("matrix", None)) is not None:
            matrix.destroy()

    def mass(self, densities: Array, measure: Any = None) -> Any:
        """The SciPy matrix of ∫ ρ u·v with a density ρ for each phase, over the body or over a measure; on one rank."""
        measure = self.dx(degree=2 * self.degree) if measure is None else measure
        product = ufl.inner(ufl.TrialFunction(self.space), ufl.TestFunction(self.space))
        form = compile_form(self.piecewise(densities) * product * measure, self.comm)
        matrix = sparse.csr_array(dolfinx.fem.assemble_matrix(form).to_scipy(), copy=True)
        matrix.eliminate_zeros()
        return matrix

    def function(self, values: Array) -> Any:
        """The displacement with these values of the dofs, as a DOLFINx function."""
        function = dolfinx.fem.Function(self.space)
        _assign(function, values)
        return function

    def assemble_load(self, form: Any) -> Array:
        """The vector of a linear UFL form on the body's space."""
        return self._assembled(compile_form(form, self.comm))

    def _assembled(self, compiled_form: Any) -> Array:
        """This rank's rows of a compiled linear form, including what the other ranks contribute to them."""
        vector = dolfinx.fem.assemble_vector(compiled_form)
        vector.scatter_reverse(dolfinx.la.InsertMode.add)
        return vector.array[: self.nodes.size].copy()

    def solve(self, is_fixed: Array, values: Array, loads: Array | float = 0.0) -> Array:
        """Solve K U = F for displacements that equal `values` (dofs, load cases) on the dofs that are fixed.

        `is_fixed` is a mask (dofs,). The `loads` F have the shape of `values`, or are 0. All ranks must call this.
        """
        solutions = np.where(is_fixed[:, None], values, 0)
        right = loads - multiply(self.matrix, solutions)
        if self.is_iterative:
            return solutions + self._solve_by_multigrid(is_fixed, right)
        free = np.flatnonzero(~is_fixed)
        rows = PETSc.IS().createGeneral(self._global_dofs(free), self.comm)
        free_matrix = self.matrix.createSubMatrix(rows, rows)
        with all_cores(self.dofs > THREADS_PAY):
            solutions[free] = solve_once(free_matrix, right[free], self.dimension == 3)
        free_matrix.destroy()
        rows.destroy()
        return solutions

    def _global_dofs(self, dofs: Array) -> Array:
        """The numbers that dofs of this rank have among those of all ranks."""
        return (dofs + self.matrix.getOwnershipRange()[0]).astype(PETSc.IntType)

    def _solve_by_multigrid(self, is_fixed: Array, right: Array) -> Array:
        """Solve K U = `right` on the free dofs, with U = 0 on the fixed ones. Both are (dofs, load cases).

        Fixed dofs keep their rows, with a typical diagonal entry, since multigrid aggregates whole nodes.
        """
        matrix = self.matrix.copy()
        mean_diagonal = self.comm.allreduce(diagonal_of(matrix).sum()) / self.dofs
        matrix.zeroRowsColumns(self._global_dofs(np.flatnonzero(is_fixed)), mean_diagonal)
        try:
            solutions = solve_iteratively(matrix, np.where(is_fixed[:, None], 0, right), self.nodes)
        finally:
            matrix.destroy()
        solutions[is_fixed] = 0
        return solutions

    def energy_matrix(self, solutions: Array) -> Array:
        """½ Uᵀ K U, of the shape (load cases, load cases), computed from the strains."""
        return symmetric(self.comm.allreduce(solutions.T @ self.forces(solutions))) / 2

    def rounded_energy_matrix(self, solutions: Array) -> Array:
        """½ Uᵀ K U from the assembled matrix. It has the rounding errors with which the solutions were found."""
        return symmetric(self.comm.allreduce(solutions.T @ multiply(self.matrix, solutions))) / 2

    def forces(self, solutions: Array) -> Array:
        """The nodal forces K U (dofs, load cases), integrated from the strains.

        In a product with the assembled K, the rigid motion of slender or stiff parts would cancel only to rounding.
        """
        u = dolfinx.fem.Function(self.space)
        form = compile_form(ufl.inner(self.stress(u), strain(ufl.TestFunction(self.space))) * self.dx, self.comm)
        columns = []
        for solution in solutions.T:
            _assign(u, solution)
            columns.append(self._assembled(form))
        return np.stack(columns, axis=1)

    def strains(self, solutions: Array, points: Array) -> Iterator[Array]:
        """Each solution's Voigt strains at reference points of this rank's elements: (elements, points, components)."""
        u = dolfinx.fem.Function(self.space)
        cells = np.arange(len(self.phases), dtype=np.int32)
        expression = compile_expression(strain(u), points)
        for solution in solutions.T:
            _assign(u, solution)
            yield evaluate(expression, self.mesh, cells, len(points))


def _assign(function: Any, values: Array) -> None:
    function.x.array[: len(values)] = values
    function.x.scatter_forward()


@contextmanager
def elastic_body(comm: Any, mesh: Mesh, stiffnesses: Array, degree: int) -> Iterator[ElasticBody]:
    """A body whose matrix is freed on leaving; PETSc would otherwise keep a distributed one until the process ends."""
    body = ElasticBody(comm, mesh, stiffnesses, degree)
    yield body
    body.forget_matrix()
