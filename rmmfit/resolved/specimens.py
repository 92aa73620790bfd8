"""The refinement of a cell's mesh until the energies of its specimens meet the tolerance, in the plane or in space."""

from __future__ import annotations

import logging
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from rmmfit.arrays import Array
from rmmfit.config.schema import ReferenceSettings
from rmmfit.geometry.mesh import Tile
from rmmfit.geometry.plane.triangulation import Triangulation
from rmmfit.geometry.solid.grid import EmbeddedGrid
from rmmfit.geometry.solid.mesh import SolidMesh
from rmmfit.refinement import Halt, refine
from rmmfit.resolved.condensation import CondensedMesh
from rmmfit.resolved.energies import Energies
from rmmfit.resolved.microstructure import Microstructure
from rmmfit.resolved.superelement import Superelement
from rmmfit.runtime.parallel import Team

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Extrapolation:
    """How an embedded cell's specimens were extrapolated from their `plain` energy matrices, by size.

    A further size's matrix G becomes G − `coefficient` × (G_coarsest − G), where G_coarsest is its matrix in the
    coarsest compared grid. `shift` is the largest relative change in energy that extrapolation has made, which anything
    that is not extrapolated has as a further error. Size 1 may have been extrapolated from a finer grid than the rest,
    which has `spans_of_size_1`.
    """

    plain: dict[int, Array]
    coefficient: float
    shift: float
    spans_of_size_1: int | None = None


@dataclass(frozen=True)
class ConvergedCell:
    """The final mesh and degree, with C_macro and the energy matrix of each size.

    `errors` has the estimated relative error under "C_macro" and under each size as text, such as "2".
    `interface_degree` is the degree that the polynomials on a solid's faces need, and 0 in the plane. Only the
    specimens of an embedded cell have an `extrapolation`, and `energy` then holds the extrapolated matrices.
    """

    mesh: Triangulation | SolidMesh | EmbeddedGrid
    degree: int
    macro: Array
    energy: dict[int, Array]
    errors: dict[str, float]
    notes: list[str]
    interface_degree: int
    extrapolation: Extrapolation | None = None

    @property
    def plain_error(self) -> float:
        """The largest error of the energies that the mesh itself gives, without extrapolation."""
        return max(self.errors.values()) + (self.extrapolation.shift if self.extrapolation else 0.0)

    def with_size(self, size: int, matrix: Array, error: float) -> ConvergedCell:
        """The result with the energy matrix of one more size."""
        return replace(self, energy=self.energy | {size: matrix}, errors=self.errors | {str(size): float(error)})


@dataclass(frozen=True)
class Estimate:
    """Energies with their estimated relative errors: first that of C_macro, and then that of each size.

    `interface_degree` and `extrapolation` are those of the `ConvergedCell` that this estimate may become.
    """

    energies: Energies
    errors: Array
    interface_degree: int = 0
    extrapolation: Extrapolation | None = None


class LatestCell:
    """What this rank's last condensation has left, which serves the error indicators and further sizes.

    `superelement` is None until a cell has been condensed. `condensed` is that cell with its sparse factors, or None if
    those are not kept. `interface_error` is what the faces of a solid that was condensed anew add to the errors of its
    converged cell.
    """

    def __init__(self) -> None:
        self.superelement: Superelement | None = None
        self.condensed: CondensedMesh | None = None
        self.interface_error = 0.0
        self._points = np.zeros(0)
        self._degree = 0

    def keep(self, mesh: Tile, degree: int, superelement: Superelement, condensed: CondensedMesh | None = None) -> None:
        """Remember a superelement of this mesh and degree, and any factors that go with it."""
        self.superelement = superelement
        self.condensed = condensed
        self._points = mesh.points
        self._degree = degree

    def superelement_of(self, mesh: Tile, degree: int) -> Superelement | None:
        """The kept superelement if it is of this mesh and degree, and otherwise None.

        Meshes are compared by their points, since a stored mesh comes back as another object.
        """
        is_same = degree == self._degree and np.array_equal(mesh.points, self._points)
        return self.superelement if is_same else None

    def free_factors(self) -> None:
        """Free the sparse factors, and keep only the superelement."""
        if self.condensed is not None:
            self.condensed.close()
            self.condensed = None


@dataclass(frozen=True)
class Specimens[M: (Triangulation, SolidMesh, EmbeddedGrid)](ABC):
    """The specimens of the given `sizes`, made of a cell on one mesh and of one degree.

    Plane and solid cells differ in how their error is estimated and how their mesh is refined. A subclass says that.

    `settings` is the config's table [reference]. `latest` is shared by the specimens on all meshes of one refinement.
    """

    # The most meshes that are tried, and what the user can do if the last of them misses the tolerance.
    most_meshes: ClassVar[int]
    last_cure: ClassVar[str]

    microstructure: Microstructure[M]
    degree: int
    sizes: Sequence[int]
    settings: ReferenceSettings
    team: Team
    latest: LatestCell

    @property
    def dofs(self) -> int:
        """The number of unknowns of the cell's mesh."""
        return self.microstructure.mesh.dofs(self.degree)

    @property
    def notes(self) -> list[str]:
        """What the user should know about the choice of the degree."""
        return []

    @cached_property
    def estimate(self) -> Estimate:
        """The energies on this mesh, with their errors."""
        estimate = self._estimate()
        log.info(f"Reference: degree {self.degree}, {self.dofs:,} dofs, estimated error {estimate.errors.max():.1e}")
        return estimate

    @abstractmethod
    def _estimate(self) -> Estimate:
        """Solve C_macro and at least the smallest sizes, and estimate their errors."""

    @abstractmethod
    def finer(self, error: float) -> Self | Halt:
        """The specimens on the next mesh, given the largest error on this one, or a `Halt` if there is none."""

    @abstractmethod
    def completed(self, converged: ConvergedCell) -> ConvergedCell:
        """A result on this mesh, with those of the sizes added that it lacks."""


def converge(first: Specimens) -> ConvergedCell:
    """Refine until all energies meet the tolerance. Where no mesh within `max_dofs` does, a note says what to do."""
    tolerance = first.settings.tolerance
    for note in first.notes:
        log.warning(note)
    refined = refine(
        first,
        error_of=lambda specimens: float(specimens.estimate.errors.max()),
        finer=lambda specimens, error: specimens.finer(error),
        tolerance=tolerance,
        most_steps=first.most_meshes,
    )
    last = refined.discretisation
    last.latest.free_factors()

    energies = last.estimate.energies
    labels = ["C_macro", *map(str, energies.matrices)]
    converged = ConvergedCell(
        mesh=last.microstructure.mesh,
        degree=last.degree,
        macro=energies.macro,
        energy=energies.matrices,
        errors=dict(zip(labels, last.estimate.errors.tolist(), strict=True)),
        notes=first.notes,
        interface_degree=last.estimate.interface_degree,
        extrapolation=last.estimate.extrapolation,
    )
    converged = last.completed(converged)
    if (error := max(converged.errors.values())) <= tolerance:
        return converged
    note = (
        f"The reference energies miss the tolerance of {tolerance:g}: their estimated error is {error:.2g} with "
        f"{last.dofs:,} dofs of degree {last.degree} in a cell. {refined.cure or last.last_cure}"
    )
    return replace(converged, notes=[*converged.notes, note])
