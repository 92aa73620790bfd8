"""Fitted models on modes and sizes that the fit did not see.

`resolved` has the reference's energy matrix of each size. `unseen` holds fresh modes (modes, coefficients). If
the reference is a table of energies, there are no fresh modes, and `unseen` is that table.
"""

from dataclasses import replace

import numpy as np

from rmmfit.arrays import Array
from rmmfit.config.fitting import ModelSettings
from rmmfit.continuum.levels import SpecimenLevels
from rmmfit.identify.fitting.data import ModeData
from rmmfit.identify.static import soft_modes
from rmmfit.identify.static.summary import worst_modes
from rmmfit.mechanics import modes
from rmmfit.mechanics.lattice import Lattice
from rmmfit.models import kinds
from rmmfit.models.classical import classical
from rmmfit.resolved.table import EnergyTable
from rmmfit.results.fit import ModelFit
from rmmfit.results.validation import Comparison, ModelValidation, SizeEffect
from rmmfit.runtime.parallel import Team

# A continuum also has these sizes, which are no whole numbers of cells, for its curves.
_FURTHER_SIZES = (0.25, 0.5, 0.7, 1.4)


def classical_energies(stiffness: Array, lattice: Lattice, tolerance: float, team: Team) -> Array:
    """The energy matrix of a homogeneous Cauchy specimen with this Voigt matrix, which is the same at every size."""
    expansion, values = classical(stiffness, lattice)
    specimens = SpecimenLevels(expansion, team)
    level, _ = specimens.converge(min(1, specimens.top), values, [1], tolerance)
    (matrix,) = specimens.energies(level, values, [1])
    return matrix


def size_effect(
    specimens: SpecimenLevels, fit: ModelFit, sizes: tuple[int, ...], tolerance: float, limit_tolerance: float
) -> SizeEffect:
    """A model's energy matrices at these sizes, its curves over further sizes, and its limit for small ones.

    `sizes` must be in rising order. The limit is the specimen of C_micro, which only a relaxed model with finite moduli
    has; it is solved to `limit_tolerance`.
    """
    values = fit.parameters
    level = fit.mesh.level
    error = fit.discretisation_error.continuum
    specimens.remember(level, values, fit.energy)
    # The fit has checked its sizes, and beyond them the error changes monotonically.
    if unchecked := [size for size in (sizes[0], sizes[-1]) if size not in fit.energy]:
        level, further_error = specimens.converge(level, values, unchecked, tolerance)
        error = max(error, further_error)

    curve_sizes = sorted({*_FURTHER_SIZES, *sizes, 2 * sizes[-1]})
    matrices = dict(zip(curve_sizes, specimens.energies(level, values, curve_sizes), strict=True))
    by_size = [modes.named_energies(matrix) for matrix in matrices.values()]
    curves = {"size": curve_sizes} | {name: [energies[name] for energies in by_size] for name in modes.NAMED}
    micro_limit = None
    if fit.kind == "relaxed" and not fit.named("unbounded"):
        lattice = specimens.expansion.model.medium.lattice
        micro_limit = classical_energies(fit.C_micro, lattice, limit_tolerance, specimens.team)
    return SizeEffect({size: matrices[size] for size in sizes}, curves, micro_limit, error)


def compare(matrices: dict[int, Array], resolved: dict[int, Array], unseen: Array | EnergyTable) -> Comparison:
    """A continuum's errors, from its energy matrix at each size."""
    if isinstance(unseen, EnergyTable):
        errors = ModeData(unseen.sizes, unseen.modes, unseen.energies).errors([matrices[size] for size in unseen.sizes])
        mean_errors = dict(zip(unseen.sizes, np.nanmean(errors, axis=1).tolist(), strict=True))
    else:
        mean_errors = {size: modes.mean_error(matrices[size], resolved[size], unseen) for size in resolved}
    of_continuum = {size: modes.named_energies(matrices[size]) for size in resolved}
    of_reference = {size: modes.named_energies(resolved[size]) for size in resolved}
    named_errors = {
        name: {size: of_continuum[size][name] / of_reference[size][name] - 1 for size in resolved}
        for name in modes.NAMED
    }
    spectrum = soft_modes.ratio_spectrum(matrices, resolved)
    return Comparison(mean_errors, worst_modes(matrices, resolved), named_errors, matrices, spectrum=spectrum)


def validate_model(
    fit: ModelFit, effect: SizeEffect, resolved: dict[int, Array], unseen: Array | EnergyTable
) -> ModelValidation:
    """A model's entry in validation.json."""
    comparison = compare(effect.energy, resolved, unseen)
    # A Cauchy model, which has no C_e, has seen none of a table's rows. Any other has seen those of its sizes, and so
    # states its leave-one-out errors there.
    if isinstance(unseen, EnergyTable) and fit.C_e is not None:
        comparison = replace(comparison, mean_error=comparison.mean_error | fit.left_out_error)
    return ModelValidation(**vars(effect) | vars(comparison))


def cautions(name: str, settings: ModelSettings, fit: ModelFit, validated: ModelValidation) -> list[str]:
    """The notes on a model.

    They repeat what its fit has said of its use, since `validate` may be all that a user runs.
    """
    has_size_effect = kinds()[fit.kind].has_size_effect
    notes = soft_modes.notes_on_gain(fit.beside_macro, fit.mean_error)
    notes += soft_modes.notes_on_softer_specimens(fit.beside_macro)
    notes += soft_modes.notes_on_far_mode(
        validated.spectrum, name, has_size_effect, settings.weighting, fit.beside_macro
    )
    notes += soft_modes.notes_on_largest_size(validated.spectrum)
    return [f"{name}: {note}" for note in notes]
