"""A continuum's elements, energy and supports on a user's DOLFINx mesh, which may be spread over the ranks.

`api.continuum.FittedContinuum` documents these for the user. They are apart from it so that it loads without FEniCSx.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import dolfinx
import numpy as np
import ufl

from rmmfit.arrays import Array
from rmmfit.continuum import weak_forms
from rmmfit.continuum.boundaries import BoundaryDofs
from rmmfit.errors import InputError
from rmmfit.fem.compat import interpolation_points
from rmmfit.models.base import Continuum
from rmmfit.models.energy import Energy
from rmmfit.structures.faces import user_meshes
from rmmfit.structures.faces.zones import Factors

# A constant vector, a function of DOLFINx's points (3, points), or None for zero.
type GivenDisplacement = Sequence[float] | Callable[[Array], Array] | None


@dataclass(frozen=True)
class UserForms:
    """The UFL expressions and DOLFINx objects of one continuum."""

    model: Continuum

    def element(self, mesh: Any, degree: int) -> Any:
        """The mixed element of u and P."""
        dimension = self.model.dimension
        if mesh.geometry.dim != dimension or mesh.topology.dim != dimension:
            raise InputError(f"The continuum has {dimension} dimensions, and so must the mesh. Set gdim={dimension}.")
        return weak_forms.element(self.model, mesh, degree)

    def split(self, function: Any) -> tuple[Any, Any]:
        """u and P of a function of the mixed space."""
        return weak_forms.split(self.model, function)

    def density(self, energy: Energy, u: Any, P: Any, layers: Any) -> Any:
        """An energy per volume, as a UFL expression. `layers` is None, or what the method of that name returns."""
        if self.model.micro_space and P is None:
            raise InputError(f"The {self.model.kind} continuum's energy needs P too. Pass both parts of `split`.")
        fields = weak_forms.fields(self.model, u, P, layers)
        moduli = {pair: ufl.as_matrix(M.tolist()) for pair, M in energy.moduli.items() if M.any()}
        return weak_forms.bilinear(moduli, fields, fields) / 2

    def kinetic_density(self, density: float, inertia: Energy, u: Any, P: Any) -> Any:
        """The kinetic energy per volume for the rates u and P: ½ ρ |u|² with ρ = `density`, plus `inertia`."""
        return density * ufl.inner(u, u) / 2 + self.density(inertia, u, P, None)

    def cut_for_layers(self, mesh: Any, size: float, origin: Array) -> Any:
        """The mesh, cut along the borders of the face layers. Cells are `size` wide, with a corner at `origin`."""
        return user_meshes.cut_for_layers(mesh, self._plane_lattice(size, origin))

    def layers(self, mesh: Any, supports: Sequence[Any], factors: Factors, size: float, origin: Array) -> Any:
        """The function that scales the fields in the face layers. A support is facets, or (facets, fixed axes).

        Cells have the physical width `size`, and one has a corner at `origin`.
        """
        placed = self._plane_lattice(size, origin)
        all_axes = range(self.model.dimension)
        pairs = [support if isinstance(support, tuple) else (support, all_axes) for support in supports]
        if any(np.ndim(facets) != 1 or set(axes) - {0, 1} for facets, axes in pairs):
            raise InputError("Give `supports` as a list of arrays of facets, or of tuples (facets, held components).")
        return user_meshes.layers_on(mesh, pairs, factors, placed)

    def _plane_lattice(self, size: float, origin: Array) -> user_meshes.PlacedLattice:
        if self.model.dimension == 3:
            raise InputError("A solid's layers cannot be laid on your own mesh. `rmmfit export` writes them in a deck.")
        return user_meshes.PlacedLattice(self.model.medium.lattice, size, origin)

    def penalty(self, u: Any, P: Any) -> Any:
        """½ ‖m‖² for the mismatch m = (P − ∇u)·τ in consistent coupling, to be integrated over a boundary."""
        if self.model.coupling == "free":
            return ufl.zero()
        mismatch = weak_forms.mismatch(self.model, u, P, ufl.FacetNormal(ufl.domain.extract_unique_domain(u)))
        return ufl.inner(mismatch, mismatch) / 2

    def support(
        self, space: Any, facets: Array, displacement: GivenDisplacement, components: Sequence[int] | None
    ) -> Any:
        """The Dirichlet condition that prescribes some components of u on facets, with consistent coupling of P.

        `space` is that of the mixed element, and `components` is None for all of them.
        """
        dimension = self.model.dimension
        axes = list(range(dimension) if components is None else components)
        if not axes or not set(axes) <= set(range(dimension)):
            raise InputError(f"The components are numbers from 0 to {dimension - 1}. List those that are held.")
        space.mesh.topology.create_connectivity(dimension - 1, dimension)
        boundary_dofs = BoundaryDofs(space, self.model)
        facets = np.asarray(facets)
        fixed = []
        slanted_count = 0
        for axis in axes:
            coupled = boundary_dofs.coupled(axis, facets)
            fixed += [boundary_dofs.of_displacement(axis, facets), coupled.dofs]
            slanted_count += len(coupled.slanted_facets)
        if space.mesh.comm.allreduce(slanted_count):
            raise InputError(
                f"The {self.model.kind} continuum has no Dirichlet form of consistent coupling on slanted or curved "
                "facets. Hold space.sub(0) yourself, and add coupling_penalty to the energy."
            )
        return dolfinx.fem.dirichletbc(self._with_gradient(space, displacement), np.unique(np.concatenate(fixed)))

    def _with_gradient(self, space: Any, displacement: GivenDisplacement) -> Any:
        """The function of the mixed space that has this u, and P = ∇u."""
        function = dolfinx.fem.Function(space)
        if callable(displacement):
            u_space, _ = space.sub(0).collapse()
            u = dolfinx.fem.Function(u_space)
            u.interpolate(displacement)
            function.sub(0).interpolate(u)
            rows = [ufl.grad(u)[row, :] for row in range(len(u))]
            entries = [row[column] for row in rows for column in range(len(u))]
            parts_of_P = {"H(curl)": rows, "H1": entries, None: []}[self.model.micro_space]
            for index, part in enumerate(parts_of_P, start=1):
                function.sub(index).interpolate(dolfinx.fem.Expression(part, interpolation_points(space.sub(index))))
        elif displacement is not None:
            function.sub(0).interpolate(lambda x: np.outer(displacement, np.ones(x.shape[1])))
        function.x.scatter_forward()
        return function
