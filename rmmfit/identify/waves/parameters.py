"""What a wave fit moves: the inertia, and those static parameters that the config frees. Lengths are in cell widths."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from rmmfit.arrays import Array
from rmmfit.config.base import canonical
from rmmfit.errors import InputError
from rmmfit.identify.waves.positive import PositiveMatrix
from rmmfit.mechanics.symmetry import class_basis
from rmmfit.mechanics.tensors import cubic
from rmmfit.models.base import Continuum
from rmmfit.models.inertia import Inertia
from rmmfit.models.kinematics import hessian
from rmmfit.models.parameters import ParameterSpace, Values
from rmmfit.models.terms import Expansion

# A logarithm of the inertia stays this near zero. Its ends stand for zero and for infinity.
_LARGEST_LOGARITHM = 18.0
# This share of a static modulus's scale is added before its logarithm is taken, so that it can be zero.
_TINY = 1e-7
# The Voigt matrix of the identity on strains.
_IDENTITY = cubic(mu=0.5, mu_star=0.5, lam=0, dimension=2)
_NO_INERTIA = Inertia(0 * _IDENTITY, 0, 0 * _IDENTITY, 0, 0)


def free_names(model: Continuum, wanted: Sequence[str]) -> list[str]:
    """Those of the model's static parameters that are wanted.

    "C_micro" stands for all its moduli, and for those of any C_mixed, which can only move with them.
    """
    names = [name for block in model.blocks() for name in block.names]
    wants_micro = canonical("C_micro", wanted)
    return [name for name in names if canonical(name, wanted) or (wants_micro and name.endswith(("_micro", "_mixed")))]


class Hessians(NamedTuple):
    """The Hessians H of the `stored` and G of the `kinetic` energy, in the fields q: shape (components, components).

    `slopes` has a row for each coordinate: the flattened derivative of the one Hessian that the coordinate changes.
    """

    stored: Array
    kinetic: Array
    slopes: Array


class WaveParameters:
    """A box from `low` to `high`: first `inertia_count` coordinates of the inertia, then those of the static `space`.

    `static` has the parameters of the static fit, of which the `free` ones move. Waves may want a modulus a million
    times smaller than statics do, so all moduli count by their logarithms. `highest` is a typical frequency of the
    upper bands. For each coordinate of the inertia, `owners` has the name of its modulus, and `is_logarithm` tells
    whether it is the logarithm of a modulus or else couples two strains.
    """

    def __init__(self, model: Continuum, static: Values, free: Sequence[str], density: float, highest: float) -> None:
        self.model = model
        self.static = static
        self.free = list(free)
        self.space = ParameterSpace(model.blocks(), {name: value for name, value in static.items() if name not in free})
        if self.space.needs_penalty:
            raise InputError('The entries of this tensor can only move together. List all, or "C_micro".', key="free")
        self._expansion = Expansion.over(model, self.space)
        self._term_hessians = self._expansion.hessians.reshape(len(self._expansion.terms), -1)

        self._moduli = _inertia_moduli(model, static, density, highest)
        self._entry_hessians = [self._hessians_of_entries(modulus) for modulus in self._moduli]
        counts = [len(modulus.patterns) for modulus in self._moduli]
        # Where the coordinates of each modulus but the first begin.
        self._offsets = np.cumsum(counts)[:-1]
        self.inertia_count = sum(counts)
        self.owners = np.repeat([modulus.name for modulus in self._moduli], counts)
        self.is_logarithm = np.concatenate([modulus.is_logarithm for modulus in self._moduli])
        # A coordinate that couples two strains gets a quarter of a logarithm's range.
        reach = np.where(self.is_logarithm, _LARGEST_LOGARITHM, _LARGEST_LOGARITHM / 4)
        self.low = np.append(-reach, self._from_static(self.space.low))
        self.high = np.append(reach, self._from_static(self.space.high))

    def _from_static(self, natural: Array) -> Array:
        """The coordinates here, from the `natural` ones of the static space.

        A modulus m has log(m/scale + _TINY) here, and any other coordinate stays as it is.
        """
        return np.where(self.space.is_modulus, np.log(np.abs(natural) / self.space.scale + _TINY), natural)

    def _to_static(self, x: Array) -> tuple[Array, Array]:
        """The coordinates of the static space at x, and their derivatives by those here. On a bound they are exact."""
        space = self.space
        of_space = slice(self.inertia_count, None)
        exponentials = space.scale * np.exp(np.where(space.is_modulus, x[of_space], 0))
        natural = np.where(space.is_modulus, exponentials - _TINY * space.scale, x[of_space])
        natural = np.where(x[of_space] <= self.low[of_space], space.low, natural)
        natural = np.where(x[of_space] >= self.high[of_space], space.high, natural)
        return natural, np.where(space.is_modulus, exponentials, 1)

    def _as_inertia(self, matrices: dict[str, Array]) -> Inertia:
        """The inertia with these moduli by name. Any others are zero."""
        moduli: dict[str, Any] = {
            name: matrix.item() if matrix.size == 1 else matrix for name, matrix in matrices.items()
        }
        inertia = replace(_NO_INERTIA, **moduli)
        # A rigid P only rotates. It has one inertia, which puts the waves of its symmetric part far above all others.
        return replace(inertia, J_micro=2 * inertia.J_c * _IDENTITY) if self.model.is_rigid else inertia

    def _hessians_of_entries(self, modulus: PositiveMatrix) -> Array:
        """The flattened Hessian of the kinetic energy for a 1 in each entry of a modulus: shape (entries, q × q)."""
        units = np.eye(modulus.root.size).reshape(-1, *modulus.root.shape)
        return np.array(
            [hessian(self.model, self._as_inertia({modulus.name: unit}).energy()).ravel() for unit in units]
        )

    def _matrices(self, x: Array) -> list[tuple[Array, Array]]:
        """The matrix of each modulus of the inertia at x, with its derivatives (its coordinates, rows, columns)."""
        parts = np.split(x[: self.inertia_count], self._offsets)
        return [modulus.at(part) for modulus, part in zip(self._moduli, parts, strict=True)]

    def inertia(self, x: Array) -> Inertia:
        """The inertia at x. Adding det ∇u to the kinetic energy changes no band, so T_e and T_c are centred on that."""
        pairs = zip(self._moduli, self._matrices(x), strict=True)
        return self._as_inertia({modulus.name: matrix for modulus, (matrix, _) in pairs}).centred()

    def values(self, x: Array) -> dict[str, float]:
        """All static parameters at x."""
        natural, _ = self._to_static(x)
        return self.space.numbers(natural)

    def moved_values(self, x: Array) -> dict[str, float]:
        """The free static parameters at x."""
        values = self.values(x)
        return {name: values[name] for name in self.free}

    def hessians(self, x: Array) -> Hessians:
        """The energies' Hessians at x, with their derivatives."""
        kinetic_parts = []
        slopes = []
        for (matrix, derivatives), of_entries in zip(self._matrices(x), self._entry_hessians, strict=True):
            kinetic_parts.append(matrix.ravel() @ of_entries)
            slopes.append(derivatives.reshape(len(derivatives), -1) @ of_entries)
        if len(self.space):
            natural, natural_slopes = self._to_static(x)
            weights, weight_slopes = self.space.linearised(self._expansion.weights, natural)
            slopes.append((weight_slopes * natural_slopes).T @ self._term_hessians)
        else:
            weights = self._expansion.weights(self.static)
        shape = self._expansion.hessians.shape[1:]
        stored = (weights @ self._term_hessians).reshape(shape)
        return Hessians(stored, np.sum(kinetic_parts, axis=0).reshape(shape), np.vstack(slopes))

    def named(self, inertia: Inertia) -> dict[str, float]:
        """The numbers of an inertia by name. A tensor has the moduli of its class, as in "J_micro.mu"."""
        basis = class_basis(self.model.medium.symmetry, 2)
        basis_columns = np.reshape(list(basis.values()), (len(basis), -1)).T
        numbers: dict[str, float] = {}
        for modulus in self._moduli:
            value = getattr(inertia, modulus.name)
            if np.ndim(value):
                moduli, *_ = np.linalg.lstsq(basis_columns, value.ravel(), rcond=None)
                numbers |= {f"{modulus.name}.{name}": float(each) for name, each in zip(basis, moduli, strict=True)}
            else:
                numbers[modulus.name] = float(value)
        return numbers

    @cached_property
    def _static_fit(self) -> Array:
        """The coordinates of the free static parameters at the static fit."""
        return self._from_static(self.space.start({name: self.static[name] for name in self.free}))

    def random(self, generator: np.random.Generator, cut_offs: tuple[float, float]) -> Array:
        """Random coordinates x, whose cut-off frequencies lie between the multiples `cut_offs` of `highest`."""
        count = self.inertia_count
        logarithms = generator.uniform(-5, 3, count)
        couplings = generator.normal(0, 0.5, count)
        of_inertia = np.where(self.is_logarithm, logarithms, couplings)
        of_space = self._from_static(self.space.at_fractions(generator.random(len(self.space))))
        # Waves may want far softer moduli than statics do, so three in five are lowered, by a factor of up to e¹².
        lowerings = generator.uniform(-8, 12, len(of_space)).clip(min=0)
        of_space -= np.where(self.space.is_modulus, lowerings, 0)
        # Each static coordinate has an even chance to start at the static fit, unless that is on its lower bound.
        keeps_static_fit = (generator.random(len(of_space)) < 0.5) & (self._static_fit > self.low[count:])
        x = np.append(of_inertia, np.where(keeps_static_fit, self._static_fit, of_space)).clip(self.low, self.high)

        # A cut-off frequency goes with one over the root of its micro-inertia. The last, J_c, must also follow μ_c,
        # unless that is zero.
        micro = np.flatnonzero(np.isin(self.owners, ["J_micro", "J_c"]) & self.is_logarithm)
        x[micro] = -2 * generator.uniform(np.log(cut_offs[0]), np.log(cut_offs[1]), len(micro))
        x[micro[-1]] += np.log(self.values(x)["mu_c"] / self.model.medium.mu or 1)
        return x.clip(self.low, self.high)


def _inertia_moduli(model: Continuum, static: Values, density: float, highest: float) -> list[PositiveMatrix]:
    """The inertia's moduli. Typical micro-inertias give cut-offs at `highest`; the others matter at the zone's edge."""
    symmetry = model.medium.symmetry
    gradient_inertia = density / np.pi**2
    moduli = [
        PositiveMatrix.number("J_c", model.medium.mu / highest**2),
        PositiveMatrix.tensor("T_e", gradient_inertia * _IDENTITY, symmetry),
        PositiveMatrix.number("T_c", gradient_inertia),
        PositiveMatrix.number("M_curl", gradient_inertia / np.pi**2),
    ]
    if model.is_rigid:
        return moduli
    tensors = model.tensors(static)
    return [PositiveMatrix.tensor("J_micro", (tensors["C_e"] + tensors["C_micro"]) / highest**2, symmetry), *moduli]
