"""What a converged cell says about waves: its bands, gaps and branches, and the shapes of its modes."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import product

import numpy as np

from rmmfit.arrays import Array
from rmmfit.geometry.plane.symmetry import CellSymmetry
from rmmfit.mechanics.branches import ABSENT, BRANCH_COUNT, branch_kinds, branch_numbers, directions_of
from rmmfit.mechanics.brillouin import BrillouinZone
from rmmfit.refinement import Refined
from rmmfit.resolved.bloch import zone
from rmmfit.resolved.bloch.cautions import notes_on_filler, notes_on_fluids
from rmmfit.resolved.bloch.convergence import BlochMesh
from rmmfit.resolved.bloch.evanescent import slowest_decays
from rmmfit.resolved.bloch.kinds import WaveKinds
from rmmfit.results.fields import SampledFields
from rmmfit.results.reference import CellMesh
from rmmfit.results.waves import Bands, Branches, Decay, Gap, ZoneSample

# A gap has decay rates at so many frequencies for each doubling of the frequency within it, up to two doublings.
_DECAYS_AN_OCTAVE = 4


class CellWaves:
    """The waves of a cell whose mesh has been refined for them. Its width is `size`, and results are physical.

    Wavevectors are as the `brillouin` zone states them. That may be the zone of a larger cell of the same material.
    """

    def __init__(self, refined: Refined[BlochMesh], brillouin: BrillouinZone, size: float) -> None:
        self._refined = refined
        self._bloch = refined.discretisation
        self._brillouin = brillouin
        self._lattice = self._bloch.microstructure.mesh.lattice
        self._size = size

    def _reduced(self, wavevectors: Array) -> Array:
        """Stated wavevectors as reduced ones of this cell's lattice."""
        return self._lattice.phases(self._brillouin.cartesian(wavevectors))

    def _dispersion(self, reduced: Array) -> Array:
        """ω at reduced wavevectors, computed by this rank alone: shape (wavevectors, bands)."""
        return self._bloch.solved.problem.frequencies(reduced, self._bloch.bands) / self._size

    def _shared_dispersion(self, reduced: Array) -> Array:
        """ω at reduced wavevectors, which the ranks share out: shape (wavevectors, bands). All must call this."""
        team = self._bloch.team
        return np.vstack(team.map(self._dispersion, np.array_split(reduced, team.size)))

    def shapes(self, wavevector: Array) -> SampledFields:
        """Every band's displacement, at most 1 long and as real as it can be. Only the first rank may ask for it.

        These are the mode shapes at one stated wavevector, in the fields "band1_real", "band1_imag" and so on.
        """
        cell = self._bloch.reduced_cell
        sampler = cell.condensed.sampler(2)
        fields = {"material": cell.condensed.body.phases[sampler.elements].astype(np.float32)}
        motions = cell.modes(self._reduced(wavevector), cell.bands).motions
        for band, values in enumerate(sampler.values(motions), start=1):
            u = values[:, :2]
            # This factor makes Σ u·u real and positive, which leaves the least in the imaginary part.
            most_real_phase = np.exp(-0.5j * np.angle((u * u).sum() + 0j))
            u = u * most_real_phase / np.linalg.norm(u, axis=1).max()
            fields[f"band{band}_real"] = u.real.astype(np.float32)
            fields[f"band{band}_imag"] = u.imag.astype(np.float32)
        return SampledFields(sampler.points, sampler.simplices, fields).scaled(self._size)

    @cached_property
    def _on_grid(self) -> Array:
        return self._shared_dispersion(zone.GRID)

    @cached_property
    def gaps(self) -> dict[int, Gap]:
        """The complete gaps, by the number of bands below each."""
        # Each edge of a gap has the bands' error, which counts up to 1 %. A gap below 0.1 % is never reported.
        narrowest = max(2 * min(self._refined.error, 0.01), 1e-3)
        return zone.complete_gaps(self._dispersion, self._on_grid, narrowest, self._bloch.team, self._lattice)

    def bands(
        self,
        wavevectors: Array,
        corners: Sequence[int],
        shapes: dict[str, Array],
        phase_names: list[str],
    ) -> Bands:
        """The bands along a path that turns at the rows `corners`, without their branches.

        `shapes` has the wavevector of each file with the modes' shapes, by the file's name. It is only recorded in the
        result. `phase_names` are for the notes.
        """
        bloch = self._bloch
        mesh = bloch.microstructure.mesh
        reduced = self._reduced(wavevectors)
        omega = self._shared_dispersion(reduced)
        cartesian_grid = self._brillouin.within(self._lattice.wavevectors(zone.GRID))
        grid = self._brillouin.stated(cartesian_grid)

        notes = self._notes_on_tolerance() + notes_on_fluids(bloch.microstructure, phase_names)
        notes += bloch.team.once(lambda: notes_on_filler(bloch, phase_names))
        # An error δ in ω² changes ω by the share δ/(2ω²), which is largest at the lowest frequency off the centre.
        lowest = self._size * np.where(zone.is_centre(reduced), np.inf, omega[:, 0]).min()
        rounding = min(bloch.solved.problem.rounding() / max(2 * lowest**2, 1e-300), 1)
        if rounding > bloch.settings.tolerance:
            notes.append(f"The longest waves have a rounding error of {rounding:.2g}. Keep further from the centre.")
        return Bands(
            wavevectors=wavevectors,
            corners=list(corners),
            omega=omega,
            gaps=list(self.gaps.values()),
            gap_bands=list(self.gaps),
            pressure_wave=bloch.team.once(self._pressure_wave),
            density=float(bloch.microstructure.densities[mesh.phases] @ mesh.volume_shares),
            discretisation_error=self._refined.error + rounding,
            zone=ZoneSample(grid, self._on_grid),
            mesh=CellMesh(triangles=len(mesh), degree=bloch.degree, dofs=bloch.dofs),
            size=self._size,
            aspect=float(self._lattice.edges[1] / self._lattice.edges[0]),
            vectors=self._lattice.vectors if self._brillouin.is_oblique else None,
            shapes=shapes,
            warnings=notes,
        )

    @cached_property
    def _kinds(self) -> WaveKinds:
        microstructure = self._bloch.microstructure
        symmetry = CellSymmetry(microstructure.mesh, microstructure.stiffnesses, microstructure.densities)
        return WaveKinds(self._bloch.reduced_cell, symmetry)

    def branches(self, wavevectors: Array) -> Branches:
        """The branches at stated wavevectors, with the gaps that a continuum should have."""
        gaps = self.gaps
        return self._bloch.team.once(lambda: self._branches(wavevectors, gaps))

    def _branches(self, wavevectors: Array, gaps: dict[int, Gap]) -> Branches:
        """The branches, found on the first rank. `gaps` are by the number of bands below each."""
        cartesian = self._brillouin.within(self._brillouin.cartesian(wavevectors), self._lattice)
        traits, on_mirror_line = self._kinds.traits(cartesian)
        numbers = branch_numbers(traits, on_mirror_line)
        omega = np.sqrt(np.take_along_axis(traits.eigenvalues, numbers, axis=1)) / self._size
        return Branches(
            wavevectors=self._brillouin.stated(cartesian),
            on_mirror_line=on_mirror_line,
            omega=np.where(numbers == ABSENT, 0, omega),
            kinds=branch_kinds(traits, numbers, on_mirror_line, directions_of(cartesian)),
            vectors=self._lattice.vectors,
            gap_bands=list(gaps),
            gaps=list(gaps.values()),
            decays=[decay for below, gap in gaps.items() if below < BRANCH_COUNT for decay in self._decays(gap)],
        )

    def _decays(self, gap: Gap) -> Iterator[Decay]:
        """How fast each kind of wave dies out along both reciprocal vectors, at frequencies across a wide gap."""
        low, high = gap
        count = round(_DECAYS_AN_OCTAVE * min(np.log2(high / low), 2))
        frequencies = low + (high - low) * (np.arange(count) + 0.5) / max(count, 1)
        for omega, axis in product(frequencies, range(2)):
            direction, rates = slowest_decays(self._bloch.reduced_cell, self._kinds, axis, omega * self._size)
            for kind, rate in rates.items():
                yield Decay(direction=direction, kind=kind, omega=float(omega), rate=rate / self._size)

    def _pressure_wave(self) -> float:
        """ω of the mode at `zone.PRESSURE_PROBE` that is most like a plane wave which moves the cell along x."""
        cell = self._bloch.reduced_cell
        eigenvalues, motions = cell.modes(self._reduced(zone.PRESSURE_PROBE), cell.bands)
        wavevector = self._brillouin.cartesian(zone.PRESSURE_PROBE)
        # The overlap of a mode u with the plane wave is |∫ ρ u_x exp(−i k·x)|.
        conjugate_wave = np.outer(np.exp(-1j * cell.condensed.body.nodes @ wavevector), [1, 0]).ravel()
        overlaps = np.abs(cell.condensed.mass @ conjugate_wave @ motions)
        return float(np.sqrt(eigenvalues[overlaps.argmax()])) / self._size

    def _notes_on_tolerance(self) -> list[str]:
        """A note with the cure, if the bands' estimated error is above the tolerance."""
        tolerance = self._bloch.settings.tolerance
        error = self._refined.error
        if error <= tolerance:
            return []
        cure = self._refined.cure or "Raise reference.max_dofs, or ask for fewer bands."
        return [
            f"The bands miss the tolerance of {tolerance:g}: their estimated error is {error:.2g} with "
            f"{self._bloch.dofs:,} dofs. {cure}"
        ]
