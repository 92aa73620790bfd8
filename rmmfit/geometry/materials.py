"""The moduli and densities of the phases: from the config or, where that is silent, from the cell's file."""

from dataclasses import dataclass

import numpy as np

from rmmfit.arrays import Array
from rmmfit.config.base import canonical
from rmmfit.config.schema import INCOMPRESSIBLE, Config
from rmmfit.errors import InputError
from rmmfit.formats.raw import FileMaterial
from rmmfit.geometry.phases import Makeup, Phase
from rmmfit.mechanics.symmetry import into_class
from rmmfit.mechanics.tensors import relative_gap, rotated

# The config and the file agree if they differ by less than this, as rounded numbers do.
_AGREEMENT = 1e-3
_PLANE_STATES = {"strain": "plane strain", "stress": "plane stress", "generalized": "generalized plane strain"}


@dataclass(frozen=True)
class Constituents:
    """A label, a Voigt matrix and a density for each phase. `plane` is "strain", "stress", "mixed" or "solid".

    `plane` is "mixed" if each phase keeps the plane state of its own elements in the file. `has_density` (phases,) is
    true where a density is given, and false for the default of 1, which is in no unit.

    `stiffnesses` has the shape (phases, strains, strains). It and the `densities` include the thickness of each phase's
    section relative to the thinnest.
    """

    labels: list[str]
    stiffnesses: Array
    densities: Array
    plane: str
    notes: list[str]
    has_density: Array


def constituents_of(config: Config, makeup: Makeup) -> Constituents:
    """The constituents of a cell's phases, in the cell's axes, with notes on all that the file has decided."""
    # Each of the functions below appends to this list.
    notes: list[str] = []
    plane = "solid" if config.dimension == 3 else _plane_state(config, makeup, notes)
    thicknesses = _relative_thicknesses(config, makeup, notes)
    labels = []
    stiffnesses = []
    for phase, thickness in zip(makeup.phases, thicknesses, strict=True):
        phase_plane = (phase.section.plane or config.cell.plane) if plane == "mixed" else plane
        tensor = _stiffness(config, makeup, phase, phase_plane, notes)
        tensor, angle = _in_cell_axes(config, makeup, phase, tensor, notes)
        labels.append(_label(phase, angle, thickness))
        stiffnesses.append(thickness * tensor)
    densities, has_density = _densities(config, makeup, notes)
    distinct_notes = list(dict.fromkeys(notes))
    return Constituents(labels, np.array(stiffnesses), thicknesses * densities, plane, distinct_notes, has_density)


def _label(phase: Phase, angle: float, thickness: float) -> str:
    """The phase's name, with the angle of its material axes in degrees and its relative thickness if they matter."""
    label = phase.name
    if angle:
        label += f", at {angle:.4g}°"
    if thickness > 1:
        label += f", {thickness:.4g} × as thick"
    return label


def _is_void(config: Config, phase: Phase) -> bool:
    return phase.name in config.materials and config.materials[phase.name].void


def _file_material(makeup: Makeup, phase: Phase) -> FileMaterial | None:
    """The material that the cell's file gives to the phase's section, if it gives one."""
    return makeup.file_materials.get(canonical(phase.section.material, makeup.file_materials) or "")


def _file_name(config: Config) -> str:
    return config.cell.file.name if config.cell.file else ""


def _relative_thicknesses(config: Config, makeup: Makeup, notes: list[str]) -> Array:
    """The thickness of each phase's section over that of the thinnest solid one."""
    solids = [phase for phase in makeup.phases if not _is_void(config, phase)]
    stated = {(phase.name, phase.section.thickness) for phase in solids if phase.section.thickness}
    thinnest = min((thickness for _, thickness in stated), default=1.0)
    if any(thickness > thinnest for _, thickness in stated):
        listed = ", ".join(f"{name} {thickness:g}" for name, thickness in sorted(stated))
        notes.append(
            f"The sections differ in thickness ({listed}). Each counts in proportion, so all moduli and densities "
            f"are those of a sheet of thickness {thinnest:g}."
        )
    return np.array([(phase.section.thickness or thinnest) / thinnest for phase in makeup.phases])


def _plane_state(config: Config, makeup: Makeup, notes: list[str]) -> str:
    """The plane state: the config's if it gives one, or else that of the file's elements, which may be "mixed"."""
    chosen = config.cell.plane
    described = {plane: f"{', '.join(types)} ({_PLANE_STATES[plane]})" for plane, types in makeup.element_types.items()}
    if config.cell.given("plane") or not described:
        if others := [text for plane, text in described.items() if plane != chosen]:
            notes.append(
                f"The file's elements are {' and '.join(others)}, but cell.plane says {chosen}, which is used."
            )
        return chosen
    if "generalized" in described:
        raise InputError(
            f'The file\'s elements are {described["generalized"]}, which is not supported. Choose "strain" or '
            '"stress".',
            key="cell.plane",
        )
    plane = next(iter(described)) if len(described) == 1 else "mixed"
    outcome = "Each element keeps its own plane state" if plane == "mixed" else f"Plane {plane} is used"
    notes.append(
        f"{outcome}, as the file's elements are {' and '.join(described.values())}. cell.plane overrides that."
    )
    return plane


def _stiffness(config: Config, makeup: Makeup, phase: Phase, plane: str, notes: list[str]) -> Array:
    """A phase's Voigt matrix in its material axes. The config's is used if it has one, and compared with the file's.

    `plane` is "strain", "stress" or "solid".
    """
    configured = config.materials.get(phase.name)
    in_file = _file_material(makeup, phase)
    file_tensor = in_file.stiffness.get(plane) if in_file else None
    file_name = _file_name(config)
    if configured is None:
        assert in_file is not None
        if file_tensor is None:
            message = f"The moduli cannot be taken from {file_name}, as {in_file.obstacle}. Add this table with them."
            raise InputError(message, key=f"materials.{phase.name}")
        note = f"The moduli of {phase.name} are taken from {file_name}."
        if in_file.unused:
            note += f" Its {', '.join(in_file.unused)} plays no part at small strains."
        notes.append(note)
        return file_tensor

    if configured.nu == 0.5 and plane != "stress":
        raise InputError(INCOMPRESSIBLE, key=f"materials.{phase.name}.nu")
    tensor = configured.stiffness(plane)
    name_in_file = phase.section.material
    if in_file and file_tensor is None:
        notes.append(
            f"The config's {phase.name} is used. It cannot be compared with the file's {name_in_file}: "
            f"{in_file.obstacle}."
        )
    elif file_tensor is not None and (gap := relative_gap(tensor, file_tensor)) > _AGREEMENT:
        notes.append(
            f"The config's {phase.name} is used, but its moduli differ from those of {name_in_file} in {file_name} by "
            f"up to {100 * gap:.3g} %."
        )
    return tensor


def _in_cell_axes(config: Config, makeup: Makeup, phase: Phase, tensor: Array, notes: list[str]) -> tuple[Array, float]:
    """The tensor in the cell's axes, and the angle in degrees of its material axes, or 0 where that does not matter."""
    section = phase.section
    # A void, whose tensor is zero, and an isotropic material are the same in all axes.
    if not tensor.any() or relative_gap(into_class(tensor, "isotropic"), tensor) < 1e-9:
        return tensor, 0
    if unknown_axes := section.unknown_axes or makeup.unknown_axes:
        raise InputError(
            f"The material {phase.name} is anisotropic, and {unknown_axes}. Give each region of one orientation a "
            "section of its own with fixed, rectangular axes; or a material of its own, with `C` in the cell's axes.",
            config.cell.file,
        )
    if section.axes is None or np.allclose(section.axes, np.eye(*np.shape(section.axes)), rtol=0, atol=1e-12):
        return tensor, 0

    notes.append(f"The moduli of {phase.name} count in the axes of its *Orientation, and are turned with them.")
    axes = np.array(section.axes)
    if axes.shape[1] == 3:
        axes = np.vstack([axes, np.cross(*axes)])
        # A rotation by θ about any axis has the trace 1 + 2 cos θ.
        angle = np.arccos(np.clip((np.trace(axes) - 1) / 2, -1, 1))
    else:
        angle = np.arctan2(axes[0, 1], axes[0, 0])
    return rotated(tensor, axes), float(np.degrees(angle))


def _densities(config: Config, makeup: Makeup, notes: list[str]) -> tuple[Array, Array]:
    """The density of each phase, and whether one is given.

    The file's densities count only if every solid then has one, since the default of 1 is in no unit.
    """
    file_name = _file_name(config)
    configured = [_configured_density(config, phase) for phase in makeup.phases]
    in_file = [file_density(makeup, phase) for phase in makeup.phases]

    # These are ordered sets of names: of the solids whose density only the file gives, and of those that have none.
    from_file: dict[str, None] = {}
    lacking: dict[str, None] = {}
    for phase, given, read in zip(makeup.phases, configured, in_file, strict=True):
        if _is_void(config, phase):
            continue
        if given is not None and read and abs(given / read - 1) > _AGREEMENT:
            notes.append(f"The config's density of {phase.name}, {given:g}, is used; {file_name} has {read:g}.")
        elif given is None and read:
            from_file[phase.name] = None
        elif given is None and phase.section.axes:
            # Only a phase that the mesh uses has axes.
            lacking[phase.name] = None
    if from_file and lacking:
        notes.append(f"The densities in {file_name} are not used, as {', '.join(lacking)} has none.")
        in_file = [None] * len(in_file)
    elif from_file:
        notes.append(f"The density of {', '.join(from_file)} is taken from {file_name}.")

    densities = []
    for phase, given, read in zip(makeup.phases, configured, in_file, strict=True):
        added = phase.section.added_density
        if added and not _is_void(config, phase):
            notes.append(f"The non-structural mass (NSM) adds {added:g} to the density of {phase.name}.")
        densities.append(added + ((read or 1.0) if given is None else given))
    has_density = np.array([given is not None or bool(read) for given, read in zip(configured, in_file, strict=True)])
    return np.array(densities), has_density


def _configured_density(config: Config, phase: Phase) -> float | None:
    material = config.materials.get(phase.name)
    return material.density if material and material.given("density") else None


def file_density(makeup: Makeup, phase: Phase) -> float | None:
    """The density that the cell's file gives a phase, whether or not it is used; or None."""
    material = _file_material(makeup, phase)
    return material.density if material else None
