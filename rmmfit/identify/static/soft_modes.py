"""What mean errors hide: single modes that are far off, and modes that are softer than any of the models can be.

`resolved` has the reference's energy matrix of each size, and `matrices` have those of a continuum. `beside` is a
fit's comparison with plain C_macro, or None for a kind without a size effect.
"""

import numpy as np

from rmmfit.arrays import Array
from rmmfit.config.base import toml_key
from rmmfit.identify.fitting.data import ModeData
from rmmfit.mechanics import modes
from rmmfit.results.fit import BesideMacro, FurthestMode, RatioSpectrum
from rmmfit.results.ratios import FAR, NO_BETTER, is_far, off_by, times

# A fit must lower the root-mean-square misfit of C_macro by this share to be better.
_BETTER = 0.05
# Specimens that are softer than C_macro by the first factor get a note if they cause the second share of the misfit.
_SOFTER = 1.05
_NOTABLE_SHARE = 0.05


def ratio_spectrum(matrices: dict[int, Array], resolved: dict[int, Array]) -> RatioSpectrum | None:
    """The ratios of a continuum's energies to the resolved ones in the principal modes, if any size has both."""
    sizes = [size for size in matrices if size in resolved]
    if not sizes:
        return None
    ratios, principal = zip(*(modes.principal_modes(matrices[size], resolved[size]) for size in sizes), strict=True)
    logarithms = np.log(ratios)
    row, column = np.unravel_index(np.abs(logarithms).argmax(), logarithms.shape)
    furthest = FurthestMode(sizes[row], float(ratios[row][column]), modes.by_name(principal[row][:, column]))
    return RatioSpectrum(dict(zip(sizes, ratios, strict=True)), float(np.sqrt(np.mean(logarithms**2))), furthest)


def beside_macro(data: ModeData, matrices: list[Array], macro: Array, resolved: dict[int, Array]) -> BesideMacro:
    """Compare a fit with plain C_macro, whose specimen has the energy matrix `macro`.

    No model with a micro-distortion P has lower energies than C_macro. `matrices` are in the order of the data's sizes.
    """
    # Here and below, a tiny term keeps the ratios finite if a fit is exact.
    cost = data.cost(matrices) + 1e-16
    macro_at_all_sizes = [macro] * len(data.sizes)
    of_macro = ratio_spectrum(dict.fromkeys(data.sizes, macro), resolved)
    of_fit = ratio_spectrum(dict(zip(data.sizes, matrices, strict=True)), resolved)
    softest = None
    spectral_share = None
    if of_macro and of_fit:
        # The ratios rise, so the last is that of the mode in which C_macro is most too stiff.
        size = max(of_macro.ratios, key=lambda each: of_macro.ratios[each][-1])
        ratios, principal = modes.principal_modes(macro, resolved[size])
        softest = FurthestMode(size, float(ratios[-1]), modes.by_name(principal[:, -1]))
        unavoidable = np.mean(np.log(list(of_macro.ratios.values())).clip(min=0) ** 2)
        spectral_share = min(float(unavoidable) / (of_fit.rms_log**2 + 1e-16), 1.0)
    return BesideMacro(
        mean_error=float(np.nanmean(data.errors(macro_at_all_sizes))),
        misfit_ratio=float(np.sqrt(cost / (data.cost(macro_at_all_sizes) + 1e-16))),
        softest=softest,
        softer_share=min(data.unavoidable_cost(macro) / cost, 1.0),
        softer_spectral_share=spectral_share,
    )


def is_no_better(beside: BesideMacro | None) -> bool:
    """Whether a fit has gained next to nothing over plain C_macro."""
    return beside is not None and beside.misfit_ratio > 1 - _BETTER


def notes_on_gain(beside: BesideMacro | None, mean_error: float) -> list[str]:
    """A note if a fit with this mean error is no better than plain C_macro."""
    if beside is None or not is_no_better(beside):
        return []
    return [
        f"{NO_BETTER}: its mean error is {100 * mean_error:.3g} %, and C_macro's "
        f"{100 * beside.mean_error:.3g} %. Its parameters describe no size effect, so do not use them."
    ]


def notes_on_softer_specimens(beside: BesideMacro | None) -> list[str]:
    """A note if the specimens are far softer than C_macro in some mode, or if that causes much of the misfit."""
    if beside is None:
        return []
    softest = beside.softest
    share = beside.softer_share
    spectral_share = beside.softer_spectral_share
    # Without a resolved matrix the softest mode is unknown, and the share alone decides.
    factor = _SOFTER if softest is None else softest.ratio
    if factor <= FAR and (factor < _SOFTER or share < _NOTABLE_SHARE):
        return []
    how_much = "" if softest is None else f", by up to {times(factor)} at n = {softest.size}"
    if_alike = ""
    # The second share is stated only if it differs by half a percent or more.
    if spectral_share is not None and abs(spectral_share - share) >= 0.005:
        if_alike = f" ({_percent(spectral_share)} if all modes count alike)"
    return [
        f"The specimens are softer than C_macro in some modes{how_much}, as happens where the cut passes through voids "
        f"or a soft phase. No model here can follow that, and it alone causes {_percent(share)} of the squared "
        f"misfit{if_alike}. Fit larger reference.sizes, or cut the lattice elsewhere with cell.offset."
    ]


def notes_on_far_mode(
    spectrum: RatioSpectrum | None, name: str, has_size_effect: bool, weighting: str, beside: BesideMacro | None
) -> list[str]:
    """A note if the model `name` is far off in some mode, with the cure that suits its kind and its weighting."""
    if spectrum is None or not is_far(spectrum.furthest.ratio):
        return []
    if not has_size_effect:
        cure = 'try a kind with a size effect, such as "relaxed"'
    elif weighting == "spectral" or is_no_better(beside):
        cure = "try larger reference.sizes or another cut (cell.offset)"
    else:
        cure = (
            f'try weighting = "spectral" under [models.{toml_key(name)}], which counts soft modes as much as stiff '
            "ones at a cost in the mean error, or larger reference.sizes"
        )
    return [
        f"One mode is {off_by(spectrum.furthest.ratio)} at n = {spectrum.furthest.size}, which the mean error hides. "
        f"If your parts deform like that mode, {cure}, and check against a resolved case."
    ]


def notes_on_largest_size(spectrum: RatioSpectrum | None) -> list[str]:
    """A note if some mode is far off even in the largest specimen, unless that is where the furthest one is."""
    if spectrum is None or (size := max(spectrum.ratios)) == spectrum.furthest.size:
        return []
    ratio = max(spectrum.ratios[size], key=lambda each: abs(np.log(each)))
    return [f"At n = {size}, one mode is still {off_by(ratio)}."] if is_far(ratio) else []


def _percent(share: float) -> str:
    return "under 1 %" if share < 0.01 else f"{100 * share:.0f} %"
