"""From a model's settings and the reference to its continuum, its parameters and the data to be matched."""

from dataclasses import replace

from rmmfit.config.fitting import ModelSettings
from rmmfit.errors import InputError
from rmmfit.identify.fitting.data import ModeData
from rmmfit.identify.fitting.spectral import SpectralData
from rmmfit.mechanics import modes
from rmmfit.mechanics.medium import Medium
from rmmfit.models import kinds
from rmmfit.models.base import Continuum
from rmmfit.models.parameters import ParameterSpace
from rmmfit.resolved.table import EnergyTable
from rmmfit.results.reference import Reference


def continuum_and_space(settings: ModelSettings, medium: Medium) -> tuple[Continuum, ParameterSpace]:
    """The continuum that a model's table asks for, and its parameters. Impossible choices and values are refused."""
    kind = kinds()[settings.kind]
    if medium.symmetry not in kind.symmetries:
        raise InputError(
            f"The kind {settings.kind} suits {' and '.join(kind.symmetries)} cells, but this one is "
            f'{medium.symmetry}. Choose another kind, or force cell.symmetry = "{kind.symmetries[-1]}".',
            key="kind",
        )
    if settings.upper_bound == "stiffest" and medium.stiffest is None:
        raise InputError("No stiffest phase is known. Add [materials].", key="upper_bound")
    model = kind(_in_class_that_admits(settings.fixed, medium), settings.options)
    space = ParameterSpace(model.blocks(), model.fixed_values())
    # This call only checks the starting values.
    space.start(settings.start)
    return model, space


def _in_class_that_admits(fixed: dict[str, float], medium: Medium) -> Medium:
    """The medium, in the general class if the fixed entries lack the symmetry of the plane's tetragonal class.

    That class has C22 = C11 and C26 = −C16. The two classes share the names of their moduli, so the config cannot tell
    which is meant.
    """
    if (medium.dimension, medium.symmetry) == (2, "tetragonal"):
        entries = {name.removesuffix("_micro"): value for name, value in fixed.items()}
        for first, second, sign in (("C11", "C22", 1), ("C16", "C26", -1)):
            if {first, second} <= entries.keys() and entries[first] != sign * entries[second]:
                return replace(medium, symmetry="general")
    return medium


def no_size_effect(material_shares: dict[str, float]) -> InputError:
    """The refusal of a cell whose specimens all behave as C_macro, given each material's share of it."""
    shares = ", ".join(f"{100 * share:.4g} % {material}" for material, share in material_shares.items())
    return InputError(
        "The cell shows no size effect, so there is nothing to identify: C_macro describes every specimen. Its "
        f"materials are {shares}. Check that the materials differ, and that a shape's lengths are in cell widths.",
        key="cell",
    )


def data_to_match(name: str, settings: ModelSettings, table: EnergyTable, reference: Reference) -> ModeData:
    """The energies that the model `name` is fitted to, with its weighting."""
    if not kinds()[settings.kind].has_size_effect:
        return _affine_data(name, settings, table, reference)
    if settings.weighting != "spectral":
        return ModeData(table.sizes, table.modes, table.energies, is_relative=settings.weighting == "relative")
    basis = modes.basis_of(table.modes)
    if undetermined := sorted(set(table.sizes) - reference.energy.keys()):
        # An energy matrix has so many distinct entries on the modes that are no rigid rotations.
        straining_count = basis.straining.shape[1]
        needed = straining_count * (straining_count + 1) // 2
        raise InputError(
            f"This needs the energy of every mode, but the table's rows of size {undetermined[0]} do not determine it. "
            f'Give {needed} or more independent modes of each size, accurate to 0.1 %, or choose "relative".',
            key=f"models.{name}.weighting",
        )
    matrices = [reference.energy[size] for size in table.sizes]
    return SpectralData(
        table.sizes, table.modes, table.energies, is_relative=True, matrices=matrices, span=basis.straining
    )


def _affine_data(name: str, settings: ModelSettings, table: EnergyTable, reference: Reference) -> ModeData:
    """The data for a kind without a size effect: the energies of the affine part of the modes, on one cell.

    They are those of C_affine or of C_macro, as the model's `boundary` says.
    """
    target = reference.C_affine if settings.boundary == "affine" else reference.C_macro
    if target is None:
        raise InputError('The table does not determine C_affine. Use "periodic".', key=f"models.{name}.boundary")
    basis = modes.basis_of(table.modes)
    affine_parts = table.modes * basis.is_affine
    affine_parts = affine_parts[modes.are_straining(affine_parts)]
    if not len(affine_parts):
        raise InputError(f"These modes cannot determine the parameters of '{name}'. Add affine ones.", key="modes")
    matrix = modes.affine_matrix(target, reference.lattice.volume)
    energies = modes.energies(matrix, affine_parts)[None]
    if settings.weighting == "spectral":
        return SpectralData((1,), affine_parts, energies, is_relative=True, matrices=[matrix], span=basis.unit_strains)
    return ModeData((1,), affine_parts, energies, is_relative=settings.weighting == "relative")
