"""Blocks of parameters for tensors that stay between two others in the Löwner order, wherever their coordinates go.

A tensor lies above another in that order if it stores more energy in every strain.

The parameters are what users read: the named moduli or entries, whose numbers are the values. The coordinates x are
what the search moves. Their bounds form a box, within which every tensor is admissible. Three tensors recur: `least`,
which any given values must exceed; `floor`, just above that, where the search's box ends; and `typical`, which is
C_macro in the class and sets the scales. The pure moduli of a cubic tensor are the two shear moduli μ and μ*, and the
bulk modulus.
"""

from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple, Self

import numpy as np

from rmmfit.arrays import Array
from rmmfit.errors import InputError
from rmmfit.mechanics import voigt
from rmmfit.mechanics.medium import Medium
from rmmfit.mechanics.symmetry import UNIAXIAL, class_basis, into_class, pure_moduli, pure_strains
from rmmfit.mechanics.tensors import combine, relative_spectrum
from rmmfit.models.parameters import INFINITY, MACRO, STIFFEST, ZERO, Coordinate, ParameterBlock, Values, yardstick

# C_micro keeps this relative distance from C_macro, where C_e would be infinite.
MARGIN = 1e-4
# This multiple of the largest macroscopic modulus stands for infinity.
HUGE = 4e3
# What the lower end of an eigenvalue's range stands for, in the words of the notes.
_SINGULAR = "a zero eigenvalue"


@dataclass(frozen=True)
class _ClassStrains:
    """Columns of `strains` in which a symmetry class's tensors are diagonal, except among the first `coupled` ones.

    `eigenvalue_numbers` tells which eigenvalue each strain has. The symmetry makes those with one number equal.
    """

    strains: Array
    coupled: int
    eigenvalue_numbers: Array

    @classmethod
    def plain(cls, size: int, coupled: int) -> Self:
        """The unit vectors of this size, each with an eigenvalue of its own. The first `coupled` ones may couple."""
        return cls(np.eye(size), coupled, np.arange(size))

    @classmethod
    def of(cls, medium: Medium) -> Self:
        """The strains of the medium's symmetry class."""
        size = len(medium.macro)
        if medium.symmetry not in UNIAXIAL:
            return cls.plain(size, medium.dimension if medium.symmetry == "orthotropic" else size)
        if medium.dimension == 2:
            return cls(pure_strains(2).strains, 2, np.arange(3))
        # The first two strains are the distortion along the axis and the dilatation, which couple. Then come the two
        # shears along the axis, which are alike; and the distortion and the shear across it, which are alike if the
        # class is transversely isotropic.
        strains = pure_strains(3, medium.axis).strains[:, [1, 5, 2, 3, 0, 4]]
        return cls(strains, 2, np.array([0, 1, 2, 2, 3, 4 if medium.symmetry == "tetragonal" else 3]))

    def root(self, tensor: Array) -> Array:
        """B with B Bᵀ = tensor, whose columns keep the structure of the class."""
        return np.linalg.solve(self.strains.T, np.linalg.cholesky(self.strains.T @ tensor @ self.strains))


class _Range(NamedTuple):
    """The tensors floor + B G Bᵀ with B Bᵀ = `room`, where each eigenvalue of G has the range of `eigenvalue`."""

    floor: Array
    room: Array
    eigenvalue: Coordinate


def elasticity_block(medium: Medium, suffix: str, above_macro: bool, bounded: bool) -> ParameterBlock:
    """The moduli, named with a suffix, of an elasticity tensor in the medium's class. It starts at the stiffest phase.

    The tensor stays above C_macro or else above zero, and if it is `bounded`, below the stiffest phase.
    """
    # The side 1 rounds up into the class in the Löwner order, and −1 rounds down.
    typical = into_class(medium.macro, medium.symmetry, side=1, axis=medium.axis)
    stiffest = _stiffest_in_class(medium, typical)
    least = medium.macro if above_macro else np.zeros_like(medium.macro)
    basis = class_basis(medium.symmetry, medium.dimension, suffix, medium.axis)
    if medium.symmetry in ("isotropic", "cubic"):
        return _PureModuli(basis, least, typical, stiffest, bounded)

    strains = _ClassStrains.of(medium)
    floor = typical * (1 + MARGIN if above_macro else MARGIN)
    moduli = pure_moduli(typical)
    if bounded:
        ends = (f"{MACRO} in one strain", f"{STIFFEST} in one strain")
        allowed = _Range(floor, stiffest - floor, Coordinate(low=0, high=1, scale=0.25, ends=ends))
        # At the stiffest phase itself all eigenvalues are equal, and rounding would decide the first step.
        root = strains.root(allowed.room)
        distinct_eigenvalues = np.linspace(1, 0.94, len(root))[strains.eigenvalue_numbers]
        start = floor + root @ np.diag(distinct_eigenvalues) @ root.T
    else:
        ends = (f"{MACRO} in one strain" if above_macro else _SINGULAR, INFINITY)
        allowed = _Range(floor, typical, Coordinate(low=0, high=HUGE * moduli.max() / moduli.min(), scale=1, ends=ends))
        start = stiffest
    return _SpectralTensor(f"C{suffix}", basis, least, start, float(moduli.mean()), allowed, strains)


def _stiffest_in_class(medium: Medium, typical: Array) -> Array:
    """The stiffest phase, rounded down into the medium's class, or 4 × `typical` if no phase is known.

    The result lies above `typical` in every strain, by a share of at least 4 × MARGIN, so that the search has a range.
    """
    symmetry = medium.symmetry
    axis = medium.axis
    stiffest = 4 * typical if medium.stiffest is None else into_class(medium.stiffest, symmetry, side=-1, axis=axis)
    ratios, strains = relative_spectrum(stiffest, typical)
    if ratios.min() >= 1 + 4 * MARGIN:
        return stiffest
    # In a strain in which the cell is as stiff as its stiffest phase, the bound is raised a little.
    inverse = np.linalg.inv(strains)
    return into_class(inverse.T @ np.diag(ratios.clip(min=1 + 4 * MARGIN)) @ inverse, symmetry, axis=axis)


def semidefinite_block(label: str, basis: dict[str, Array]) -> ParameterBlock:
    """The entries of a dimensionless, positive semi-definite matrix, which starts near the identity.

    The matrix is Σ value × basis[name], and messages call it `label`.
    """
    size = len(next(iter(basis.values())))
    identity = np.eye(size)
    allowed = _Range(0 * identity, identity, Coordinate(low=1e-6, high=1e6, scale=1, ends=(_SINGULAR, INFINITY)))
    # With equal eigenvalues, the angles would have no effect at the start.
    start = np.diag(np.linspace(0.85, 1.15, size))
    # Given values must exceed `least`, which lies just below zero so that a singular matrix is admitted.
    block = _SpectralTensor(label, basis, -1e-12 * identity, start, 1.0, allowed, _ClassStrains.plain(size, size))
    block.unit = ""
    return block


def independent_pure_moduli(tensor: Array, count: int) -> Array:
    """μ, μ* and the bulk modulus if `count` is 3, as for a cubic tensor; and otherwise μ and the bulk modulus."""
    return pure_moduli(tensor)[[0, 1, 2] if count == 3 else [0, 2]]


class _Tensor(ParameterBlock):
    """A tensor Σ value × basis[name], which must lie above `least`."""

    def __init__(self, basis: dict[str, Array], least: Array, scale: float) -> None:
        self.names = list(basis)
        self.scale = scale
        self._basis = basis
        self._least = least

    def _tensor(self, values: Values) -> Array:
        return combine(self._basis, values)

    def _exceeds_least(self, values: Values) -> bool:
        return bool(np.linalg.eigvalsh(self._tensor(values) - self._least)[0] > 0)

    def yardsticks(self, values: Values) -> Values:
        """The size against which each parameter's interval is judged.

        An entry off the diagonal can be near zero, so it is judged against the two diagonal entries that it couples.
        """
        roots = np.sqrt(np.abs(np.diag(self._tensor(values))))
        beside = np.outer(roots, roots)
        return {
            name: yardstick(values[name], beside[np.triu(unit, 1) != 0].max(initial=0))
            for name, unit in self._basis.items()
        }


class _PureModuli(_Tensor):
    """An isotropic or cubic tensor, named by μ, any μ*, and λ.

    The coordinates are the excess of μ, any μ*, and the bulk modulus over those of the lower bound. Arrays of pure
    moduli are in that order, so that [0] is μ and [-1] is the bulk modulus.
    """

    def __init__(self, basis: dict[str, Array], least: Array, typical: Array, stiffest: Array, bounded: bool) -> None:
        self._typical = independent_pure_moduli(typical, len(basis))
        super().__init__(basis, least, float(self._typical.mean()))
        self._mu, *_, self._lambda = self.names
        # The bulk modulus is λ plus this share of μ.
        self._mu_share = 2 / voigt.dimension_of(least)
        self._stiffest = independent_pure_moduli(stiffest, len(basis))
        # The moduli from which the coordinates count: those of C_macro, or zero.
        self._origin = self._typical if least.any() else np.zeros(len(basis))
        self._ceiling = self._stiffest if bounded else np.full(len(basis), HUGE * self._typical.max())
        self._ends = (MACRO if least.any() else ZERO, STIFFEST if bounded else INFINITY)

    @property
    def _free(self) -> list[int]:
        """The places among `names` of the moduli that are fitted."""
        return [index for index, name in enumerate(self.names) if name not in self.fixed]

    def _coordinates(self) -> list[Coordinate]:
        """The search's coordinates, one for each free modulus, with the bounds that keep the tensor admissible."""
        low = MARGIN * self._typical
        high = self._ceiling - self._origin
        if self._lambda in self.fixed and self._mu not in self.fixed:
            # μ then moves the bulk modulus too, and must keep that within its bounds.
            bulk_bounds = np.array([low[-1], high[-1]]) + self._origin[-1]
            low_by_bulk, high_by_bulk = (bulk_bounds - self.fixed[self._lambda]) / self._mu_share - self._origin[0]
            low[0] = max(low[0], low_by_bulk)
            high[0] = min(high[0], high_by_bulk)
            if low[0] >= high[0]:
                message = f"No {self._mu} then keeps the tensor within its bounds. Change it."
                raise InputError(message, key=f"fixed.{self._lambda}")
        scales = np.sqrt(self._typical * self._typical.max())
        # The last coordinate is named λ but moves the bulk modulus, so the words for its ends say that.
        bulk = "μ + λ" if self._mu_share == 1 else "the bulk modulus"
        lower, upper = (end if end == INFINITY else f"{end}, in {bulk}" for end in self._ends)
        ends = [*[self._ends] * (len(self.names) - 1), (lower, upper)]
        return [Coordinate(low[i], high[i], scales[i], ends[i], self.names[i]) for i in self._free]

    def _values(self, x: Array) -> Values:
        """The moduli by name. The last coordinate gives the bulk modulus, from which λ follows."""
        pure = {self.names[i]: self._origin[i] + excess for i, excess in zip(self._free, x, strict=True)}
        values = self.fixed | pure
        if self._lambda not in self.fixed:
            bulk_modulus = pure[self._lambda]
            values[self._lambda] = bulk_modulus - self._mu_share * values[self._mu]
        return values

    def _locate(self, given: Values) -> Array:
        """The coordinates of the given moduli. Those that are not given are taken from the stiffest phase."""
        pure = np.array([given.get(name, default) for name, default in zip(self.names, self._stiffest, strict=True)])
        if self._lambda in given:
            pure[-1] += self._mu_share * pure[0]
        return (pure - self._origin)[self._free]

    def objection(self, values: Values) -> str | None:
        """Why given values are not admissible, naming the modulus that is furthest below its bound; or None."""
        if self._exceeds_least(values):
            return None
        weakest = int(pure_moduli(self._tensor(values) - self._least).argmin())
        # In an isotropic tensor, μ* is μ.
        name = (self._mu, self.names[-2], self._lambda)[weakest]
        must_exceed = pure_moduli(self._least)[weakest]
        if name == self._lambda:
            must_exceed -= self._mu_share * values[self._mu]
        return f"The tensor must be stiffer than {self._ends[0]}. Raise {name} above {must_exceed:.6g}."


class _SpectralTensor(_Tensor):
    """The tensor floor + B R diag(g) Rᵀ Bᵀ, named by its entries.

    The coordinates are the eigenvalues g, and then the angles of the plane rotations whose product is R.

    `allowed` gives the floor, B Bᵀ and the range of g, and `strains` says which columns of B may rotate. `start` is the
    tensor from which a search begins by default, and `label` is its name in messages.
    """

    def __init__(
        self,
        label: str,
        basis: dict[str, Array],
        least: Array,
        start: Array,
        scale: float,
        allowed: _Range,
        strains: _ClassStrains,
    ) -> None:
        super().__init__(basis, least, scale)
        self._label = label
        self._start = start
        self._allowed = allowed
        self._strains = strains
        self._root = strains.root(allowed.room)
        self._eigenvalue_count = int(strains.eigenvalue_numbers.max()) + 1
        self._planes = list(combinations(range(strains.coupled), 2))
        # The rows and the columns of the entries that the names stand for.
        self._entries = tuple(np.transpose([np.argwhere(unit)[0] for unit in basis.values()]))

    def fix(self, fixed: Values) -> None:
        """Hold these entries at their values. Every coordinate moves all, so holding only some takes a penalty."""
        super().fix(fixed)
        self.needs_penalty = bool(self.coordinates and self.fixed)

    def _coordinates(self) -> list[Coordinate]:
        return [self._allowed.eigenvalue] * self._eigenvalue_count + [Coordinate()] * len(self._planes)

    def _axes(self, x: Array) -> Array:
        """The columns of B R, one in each row. If x is (coordinates, points), a last axis counts the points."""
        angles = x[self._eigenvalue_count :]
        axes = [np.multiply.outer(column, np.ones_like(x[0])) for column in self._root.T]
        for (i, j), cos, sin in zip(self._planes, np.cos(angles), np.sin(angles), strict=True):
            axes[i], axes[j] = cos * axes[i] + sin * axes[j], cos * axes[j] - sin * axes[i]
        return np.array(axes)

    def excess_over_macro(self, x: Array) -> Array:
        """Each eigenvalue g counts from the floor, which itself lies above C_macro by the share MARGIN.

        In the strain d that only this eigenvalue resists, g stores the energy g, and that margin stores dᵀ margin d.
        """
        margin = self._allowed.floor * MARGIN / (1 + MARGIN)
        strains = np.linalg.inv(self._axes(x))
        of_strains = np.einsum("ik,ij,jk->k", strains, margin, strains)
        _, first_strains = np.unique(self._strains.eigenvalue_numbers, return_index=True)
        return x + np.pad(of_strains[first_strains], (0, len(self._planes)))

    def _values(self, x: Array) -> Values:
        """The tensor's entries by name at x, which has the shape (coordinates,) or (coordinates, points)."""
        rotated = self._axes(x)
        rows, columns = self._entries
        eigenvalues = x[self._strains.eigenvalue_numbers, None]
        # With the axes b_k, the entry (i, j) lies above the floor by Σ g_k b_ki b_kj.
        excess = (rotated[:, rows] * rotated[:, columns] * eigenvalues).sum(axis=0)
        entries = (excess.T + self._allowed.floor[self._entries]).T
        return dict(zip(self.names, entries, strict=True))

    def _locate(self, given: Values) -> Array:
        """The coordinates x of the tensor with the `given` entries: the inverse of `_values`."""
        defaults = dict(zip(self.names, self._start[self._entries], strict=True))
        inverse = np.linalg.inv(self._root)
        G = inverse @ (self._tensor(defaults | given) - self._allowed.floor) @ inverse.T
        eigenvalues = np.diag(G).copy()
        R = np.eye(len(G))
        coupled = slice(self._strains.coupled)
        eigenvalues[coupled], R[coupled, coupled] = np.linalg.eigh(G[coupled, coupled])
        # Undoing the plane rotations in order is a QR decomposition of the eigenvectors.
        angles = []
        for i, j in self._planes:
            angle = np.arctan2(R[j, i], R[i, i])
            R[[i, j]] = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]) @ R[[i, j]]
            angles.append(angle)
        # Eigenvalues that the symmetry makes equal share one coordinate, which is their mean.
        numbers = self._strains.eigenvalue_numbers
        return np.concatenate([np.bincount(numbers, eigenvalues) / np.bincount(numbers), angles])

    def objection(self, values: Values) -> str | None:
        """Why given values are not admissible, or None if they are."""
        if self._exceeds_least(values):
            return None
        # `least` is just below zero, zero or C_macro, which the sign of its trace tells apart.
        wanted = "positive semi-definite" if np.trace(self._least) < 0 else "positive definite"
        if np.trace(self._least) > 0:
            wanted = "stiffer than C_macro in every strain"
        return f"{self._label} must be {wanted}. Raise its diagonal entries, or lower the others."
