"""From resolved energies, or from a table of them, to the content of reference.json."""

from dataclasses import replace

import numpy as np

from rmmfit.arrays import Array
from rmmfit.config.schema import Config
from rmmfit.errors import InputError
from rmmfit.geometry.materials import Constituents
from rmmfit.geometry.solid.grid import EmbeddedGrid
from rmmfit.geometry.unit_cell import UnitCell
from rmmfit.mechanics import engineering, modes
from rmmfit.mechanics.symmetry import (
    UNIAXIAL,
    Symmetry,
    as_group,
    axis_operations,
    best_axis,
    common_class,
    detect_symmetry,
    into_class,
)
from rmmfit.mechanics.tensors import envelope, relative_gap
from rmmfit.resolved.specimens import ConvergedCell
from rmmfit.resolved.table import EnergyTable
from rmmfit.results.reference import CellMesh, Reference


def from_cell(converged: ConvergedCell, cell: UnitCell, phases: Constituents, sizes: tuple[int, ...]) -> Reference:
    """The reference for these sizes from a cell's resolved energies. Its symmetry class is not yet known."""
    mesh = converged.mesh
    return Reference(
        C_macro=converged.macro,
        engineering_constants=engineering.constants(converged.macro),
        C_affine=modes.apparent_stiffness(converged.energy[1], mesh.lattice.volume) if sizes else None,
        C_stiffest=envelope(phases.stiffnesses[np.unique(mesh.phases)]),
        energy={size: converged.energy[size] for size in sizes},
        discretisation_error=max(converged.errors.values()),
        discretisation_errors=converged.errors,
        mesh=_cell_mesh(converged),
        size=cell.size,
        aspect=mesh.lattice.aspect,
        vectors=cell.oblique.lattice.vectors if cell.oblique else None,
        dimension=mesh.dimension,
        plane=None if phases.plane == "solid" else phases.plane,
        warnings=cell.notes + phases.notes + converged.notes,
    )


def _cell_mesh(converged: ConvergedCell) -> CellMesh:
    mesh = converged.mesh
    degree = converged.degree
    if mesh.dimension == 2:
        return CellMesh(triangles=len(mesh), degree=degree, dofs=mesh.dofs(degree))
    mirror_planes = "".join(np.compress(mesh.mirrors, list("xyz")))
    fitted = CellMesh(elements=len(mesh), degree=degree, dofs=mesh.dofs(degree), mirror_planes=mirror_planes)
    if not isinstance(mesh, EmbeddedGrid):
        return fitted
    spans_of_size_1 = converged.extrapolation.spans_of_size_1 if converged.extrapolation else None
    return replace(fitted, discretisation="embedded", spans=mesh.spans, spans_of_size_1=spans_of_size_1)


def from_table(table: EnergyTable, config: Config, phases: Constituents) -> Reference:
    """The reference from a user's table of energies and the config's C_macro. Its symmetry class is not yet known."""
    if config.reference.given("sizes") and (absent := set(config.reference.sizes) - set(table.sizes)):
        raise InputError(f"The table has no rows of size {min(absent)}. Remove that size.", key="reference.sizes")
    macro = np.array(config.reference.C_macro)
    matrices = table.matrices()
    lattice = config.cell.given_lattice(config.dimension)
    solids = [tensor for tensor in phases.stiffnesses if tensor.any()]
    notes = [] if solids else ["No materials are given, so C_micro has no upper bound."]
    return Reference(
        C_macro=macro,
        engineering_constants=engineering.constants(macro),
        C_affine=modes.apparent_stiffness(matrices[1], lattice.volume) if 1 in matrices else None,
        C_stiffest=envelope(solids) if solids else None,
        energy=matrices,
        discretisation_error=None,
        size=config.cell.size or 1.0,
        aspect=lattice.aspect,
        dimension=config.dimension,
        plane=config.cell.plane if config.dimension == 2 and config.cell.given("plane") else None,
        warnings=notes + _notes_on_units(table, macro, lattice.volume),
    )


def _notes_on_units(table: EnergyTable, macro: Array, volume: float) -> list[str]:
    """A note if the table's energies and C_macro seem to be in different units; an error if no model could fit both."""
    macro_energies = modes.energies(modes.affine_matrix(macro, volume), table.modes)
    macro_over_table = np.nanmedian(macro_energies / table.energies)
    # A clamped specimen is at least as stiff as C_macro. So a ratio well above 1 is suspect, and so is a tiny one.
    if not (macro_over_table > 1.2 or 0 < macro_over_table < 1e-3):
        return []
    doubt = (
        f"The table's energies are about {1 / macro_over_table:.2g} times those of C_macro. Check that both have the "
        "same units, and that the energies are those of a specimen scaled to unit width and thickness."
    )
    # No model here can be softer than C_macro.
    if macro_over_table > 2:
        raise InputError(doubt, key="reference.C_macro")
    return [doubt]


def _apparent_stiffnesses(reference: Reference) -> list[Array]:
    """For each size, the Voigt matrix that gives the specimen's energies under uniform strains."""
    return [modes.apparent_stiffness(matrix, reference.lattice.volume) for matrix in reference.energy.values()]


def classified(reference: Reference, wanted: Symmetry | None) -> Reference:
    """The reference with the symmetry class that its data have, and the one in which C_micro is sought.

    `wanted` is the class that the config asks for. If it is None, the detected class is used.
    """
    apparent = _apparent_stiffnesses(reference)
    notes = []
    if reference.dimension == 3 and detect_symmetry([reference.C_macro], reference.noise) != "general":
        # A cube cut from a lattice without mirror planes couples shear to stretch; 21 moduli would only mimic that.
        uncoupled = [into_class(tensor, "orthotropic") for tensor in apparent]
        if (gap := max(map(relative_gap, uncoupled, apparent), default=0)) > reference.noise:
            notes.append(
                f"The cut couples strains that C_macro does not, by up to {100 * gap:.2g} % of an energy. The class "
                'leaves that out; cell.symmetry = "general" would fit it too.'
            )
        apparent = uncoupled

    tensors = [reference.C_macro, *apparent]
    detected = detect_symmetry(tensors, reference.noise)
    chosen = wanted or detected
    if common_class(chosen, detected, reference.dimension) != chosen:
        notes.append(f"The reference data are {detected}, but C_micro is fitted as {chosen}.")
    uniaxial = next((symmetry for symmetry in (detected, chosen) if symmetry in UNIAXIAL), None)
    axis = "xyz"[best_axis(tensors, uniaxial)] if uniaxial and reference.dimension == 3 else None
    return replace(
        reference, symmetry=chosen, detected_symmetry=detected, symmetry_axis=axis, warnings=reference.warnings + notes
    )


def cut_symmetries(reference: Reference) -> list[Array]:
    """The group of rotations and reflections that keep the specimens' energies, and thus the way the cell is cut."""
    # An operation may change an energy by three times the noise of the data, and always by 0.1 %.
    allowed_change = max(3 * reference.noise, 1e-3)

    def keeps_the_energies(operation: Array) -> bool:
        image = modes.transformation(operation)
        matrices = reference.energy.values()
        return all(modes.largest_error(image.T @ matrix @ image, matrix) <= allowed_change for matrix in matrices)

    operations = filter(reference.lattice.is_kept_by, axis_operations(reference.dimension))
    return as_group([operation for operation in operations if keeps_the_energies(operation)])


def has_size_effect(reference: Reference) -> bool:
    """Whether any specimen is measurably stiffer than C_macro. A table is taken to have a size effect."""
    if reference.mesh is None or reference.C_affine is None:
        return True
    tensors = [reference.C_affine, *_apparent_stiffnesses(reference)]
    return any(relative_gap(tensor, reference.C_macro) > reference.noise for tensor in tensors)
