"""What a reader of a cell's bands must be told about its materials and its units."""

import numpy as np

from rmmfit.arrays import Array
from rmmfit.config.units import USUAL_DENSITIES, Units
from rmmfit.errors import InputError
from rmmfit.geometry.plane.checks import check_lattice
from rmmfit.geometry.plane.triangulation import Triangulation, coordinates
from rmmfit.mechanics.symmetry import pure_moduli
from rmmfit.resolved.bloch.convergence import BlochMesh
from rmmfit.resolved.microstructure import Microstructure

# A phase is a soft filler if its moduli are below this share of the stiffest phase's.
_SOFT = 0.02
# A mode is the filler's if that has this share of its kinetic energy.
_FILLERS_SHARE = 0.8
# A solid is nearly a fluid if its λ is more than so many times its μ.
_NEARLY_FLUID = 2e3
# In m/s: the speeds of pressure waves in real solids, from soft foams to beyond diamond; and that in a typical one.
_REAL_SPEEDS = (10, 25_000)
_TYPICAL_SPEED = 3000


def notes_on_filler(bloch: BlochMesh, phase_names: list[str]) -> list[str]:
    """A note if many bands are vibrations of a soft filler, in a cell that would stand without it.

    It is for one rank.
    """
    microstructure = bloch.microstructure
    mesh = microstructure.mesh
    moduli = microstructure.stiffnesses.trace(axis1=1, axis2=2)
    is_used = np.isin(np.arange(len(moduli)), mesh.phases)
    is_soft = is_used & (moduli < _SOFT * moduli[is_used].max())
    if not is_soft.any() or not _stands_alone(mesh, ~is_soft[mesh.phases]):
        return []
    filler_mass = bloch.reduced_cell.condensed.body.mass(np.where(is_soft, microstructure.densities, 0))
    motions = bloch.sample_modes().motions
    kinetic_shares = (motions.conj() * (filler_mass @ motions)).real.sum(axis=0)
    share_of_bands = (kinetic_shares > _FILLERS_SHARE).mean()
    if share_of_bands < 0.25:
        return []
    names = ", ".join(np.compress(is_soft, phase_names))
    return [
        f"About {100 * share_of_bands:.0f} % of these bands are vibrations of the soft {names} alone, which hide "
        "those of the lattice and its gaps. If it stands for a hole, give it void = true in place of its moduli."
    ]


def _stands_alone(mesh: Triangulation, is_chosen: Array) -> bool:
    """Whether the chosen triangles form a lattice that carries load by themselves."""
    part = mesh.select(is_chosen)
    try:
        check_lattice(part, coordinates)
    except InputError:
        return False
    return bool(np.allclose(part.span, mesh.span))


def _phases_with_mass(microstructure: Microstructure) -> Array:
    phases = np.unique(microstructure.mesh.phases)
    return phases[microstructure.densities[phases] > 0]


def notes_on_fluids(microstructure: Microstructure, phase_names: list[str]) -> list[str]:
    """A note on each phase whose shear modulus is so small that it may stand for a fluid."""
    notes = []
    for phase in _phases_with_mass(microstructure):
        # In the plane, the bulk modulus is λ + μ.
        *shear_moduli, bulk_modulus = pure_moduli(microstructure.stiffnesses[phase])
        if (ratio := bulk_modulus / max(shear_moduli) - 1) > _NEARLY_FLUID:
            notes.append(
                f"The {phase_names[phase]} is nearly a fluid (λ/μ = {ratio:.2g}). These bands are its shear waves, and "
                "their frequencies go with the root of its μ. If it stands for a fluid, they mean nothing: fluids are "
                "not supported."
            )
    return notes


def notes_on_units(microstructure: Microstructure, phase_names: list[str], units: Units) -> list[str]:
    """A note if the units give even the fastest phase a speed of sound that no solid has."""
    if not units.pascals or not units.density_in_si:
        return []
    phases = _phases_with_mass(microstructure)
    # The larger of C11 and C22 sets the speed of a pressure wave.
    normal_moduli = microstructure.stiffnesses[phases][:, [0, 1], [0, 1]]
    moduli = units.pascals * normal_moduli.max(axis=1)
    squared_speeds = moduli / microstructure.densities[phases]
    speed = np.sqrt(squared_speeds.max() / units.density_in_si)
    if _REAL_SPEEDS[0] < speed < _REAL_SPEEDS[1]:
        return []
    speeds = {name: np.sqrt(squared_speeds.max() / unit_in_si) for name, unit_in_si in USUAL_DENSITIES.items()}
    likeliest = min(speeds, key=lambda name: abs(np.log(speeds[name] / _TYPICAL_SPEED)))
    reason = "as units.density says" if units.density else f"as {units.stress} and {units.length} imply"
    cure = "Check the units of the moduli and the densities."
    if _REAL_SPEEDS[0] < speeds[likeliest] < _REAL_SPEEDS[1]:
        cure = (
            f'Densities in {likeliest} give {speeds[likeliest]:.0f} m/s. For those, set units.density = "{likeliest}".'
        )
    return [
        f"If the unit of density is {units.density_name}, {reason}, the speed of sound in the "
        f"{phase_names[phases[squared_speeds.argmax()]]} is {speed:.2g} m/s, which is absurd. {cure}"
    ]
