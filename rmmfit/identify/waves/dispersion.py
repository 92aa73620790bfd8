"""The waves of a fitted continuum, beside those of its cell: its bands, branches and gaps, in physical units."""

from functools import cached_property

import numpy as np

from rmmfit.arrays import Array
from rmmfit.identify.waves.plane_waves import PlaneWaves, SolvedWaves
from rmmfit.mechanics.branches import ACOUSTIC_COUNT, branch_numbers
from rmmfit.mechanics.lattice import Lattice
from rmmfit.models.base import Continuum
from rmmfit.models.inertia import Inertia
from rmmfit.models.kinematics import hessian
from rmmfit.models.parameters import Values
from rmmfit.resolved.bloch import zone
from rmmfit.results.waves import Bands, Gap
from rmmfit.runtime.parallel import Team

# Bands count as touching if their gap is relatively narrower than this.
_NARROWEST_GAP = 1e-3
# Reduced wavevectors beyond the zone, in all directions, at which a continuum has waves too.
_ANGLES = np.pi * np.arange(24) / 24
_DIRECTIONS = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)])
_SHORT_WAVES = (np.geomspace(1, 1000, 31)[:, None, None] * _DIRECTIONS).reshape(-1, 2)


class FittedDispersion:
    """The waves of a continuum for the cell that has these `bands`.

    The static parameters `values`, the `inertia` and all Cartesian wavevectors are in cell widths. The frequencies that
    the public methods return are angular ones in physical units.
    """

    def __init__(self, model: Continuum, values: Values, inertia: Inertia, bands: Bands) -> None:
        assert bands.branches is not None
        self._model = model
        self._bands = bands
        self._branches = bands.branches
        self._primitive = Lattice(bands.branches.vectors)
        self._hessians = (hessian(model, model.energy(values)), hessian(model, inertia.energy()))

    def _solved(self, cartesian: Array) -> SolvedWaves:
        waves = PlaneWaves(self._model, cartesian, self._bands.density).solve(*self._hessians)
        # At k = 0 the acoustic waves are translations, whose frequencies would otherwise be rounding noise.
        is_at_centre = ~cartesian.any(axis=1)
        waves.traits.eigenvalues[is_at_centre, :ACOUSTIC_COUNT] = 0
        return waves

    def _sorted(self, cartesian: Array) -> Array:
        """The rising physical frequencies at Cartesian wavevectors: shape (wavevectors, 6)."""
        return np.sqrt(self._solved(cartesian).traits.eigenvalues) / self._bands.size

    def bands(self, wavevectors: Array) -> Array:
        """The rising frequencies at stated wavevectors: shape (wavevectors, 6)."""
        return self._sorted(self._bands.brillouin.cartesian(wavevectors))

    @cached_property
    def branches(self) -> Array:
        """The frequencies that go with those of the cell's branches: shape (wavevectors, 6)."""
        traits = self._solved(self._bands.brillouin.cartesian(self._branches.wavevectors)).traits
        numbers = branch_numbers(traits, self._branches.on_mirror_line)
        return np.sqrt(np.take_along_axis(traits.eigenvalues, numbers, axis=1)) / self._bands.size

    def pressure_wave(self) -> float:
        """The frequency of the wave at `zone.PRESSURE_PROBE` that stretches most along x."""
        traits, (fields,) = self._solved(self._bands.brillouin.cartesian(zone.PRESSURE_PROBE[None]))
        # The first component of the fields q is ∂u₁/∂x.
        stretches = fields[0]
        return float(np.sqrt(traits.eigenvalues[0, np.abs(stretches).argmax()])) / self._bands.size

    def gaps(self, count: int, team: Team) -> dict[int, Gap]:
        """The gaps among the lowest `count` bands within the primitive cell's zone, by the number of bands below."""

        def dispersion(reduced: Array) -> Array:
            within = self._bands.brillouin.within(self._primitive.wavevectors(reduced), self._primitive)
            return self._sorted(within)[:, :count]

        return zone.complete_gaps(dispersion, dispersion(zone.GRID), _NARROWEST_GAP, team, self._primitive)

    def left_by_short_waves(self, gaps: dict[int, Gap]) -> list[Gap]:
        """What the waves beyond the zone leave of the `gaps`, which are given by the number of bands below each."""
        short_waves = self._sorted(self._primitive.wavevectors(_SHORT_WAVES))
        narrowed = [
            (max(low, short_waves[:, below - 1].max()), min(high, short_waves[:, below].min()))
            for below, (low, high) in gaps.items()
        ]
        return [(low, high) for low, high in narrowed if high - low > _NARROWEST_GAP * high]
