"""The transmissions of one driven case side by side, with what a reader must be told of them."""

import numpy as np

from rmmfit.arrays import Array
from rmmfit.config.cases import Case
from rmmfit.mechanics.branches import ACOUSTIC_COUNT
from rmmfit.results.hertz import frequency_text
from rmmfit.results.waves import Spectrum, Transmission, Waves
from rmmfit.structures.harmonic.drive import TOLERANCE

# A median error above so many decibels gets a note.
_POOR_DB = 6


def compare(case: Case, spectra: dict[str, Spectrum], waves: Waves, skipped: str | None) -> Transmission:
    """The result of a case.

    `spectra` are by model, and under "resolved" unless that solve was `skipped` for a reason. `waves` has the cell's
    gaps and the models' fits.
    """
    frequencies = np.array(case.frequencies)
    decibels = {name: 20 * np.log10(spectrum.transmission) for name, spectrum in spectra.items()}
    is_in_gap = np.zeros(len(frequencies), dtype=bool)
    for low, high in waves.gaps:
        is_in_gap |= (frequencies > low) & (frequencies < high)
    errors = {
        name: float(np.median(np.abs(levels - decibels["resolved"])))
        for name, levels in decibels.items()
        if name != "resolved" and "resolved" in decibels
    }
    notes = [f"The resolved solve was skipped: {skipped}."] if skipped else []
    return Transmission(
        frequencies=frequencies,
        loss_factor=case.loss_factor or 0.0,
        driven=case.driven,
        receiver=case.receiving_side or "",
        transmission={name: spectrum.transmission for name, spectrum in spectra.items()},
        discretisation_error={name: spectrum.discretisation_error for name, spectrum in spectra.items()},
        median_error_db=errors,
        median_in_gaps_db={
            name: float(np.median(levels[is_in_gap])) for name, levels in decibels.items() if is_in_gap.any()
        },
        gaps=waves.gaps,
        warnings=notes + _notes_on_models(frequencies, waves, list(spectra), errors) + _notes_on_meshes(spectra),
    )


def _notes_on_models(frequencies: Array, waves: Waves, solved: list[str], errors: dict[str, float]) -> list[str]:
    """Notes on models that are driven more than 10 % above the bands to which they were fitted, or that are far off.

    `solved` names the models that the case has solved, and `errors` has their median errors in decibels.
    """
    notes = []
    for name, fit in waves.models.items():
        assert waves.branches is not None
        highest_fitted = waves.branches.omega[:, : max(fit.fit_bands, ACOUSTIC_COUNT)].max()
        if name in solved and frequencies.max() > 1.1 * highest_fitted:
            highest = frequency_text([highest_fitted], waves.hertz_per_omega, "{:.3g}".format)
            notes.append(f"'{name}' was fitted to frequencies up to {highest}, and says nothing of those above.")
    if poor := [f"{name} by {error:.0f} dB" for name, error in errors.items() if error > _POOR_DB]:
        notes.append(
            f"The transmission is missed at half of the frequencies: {', '.join(poor)} or more. The fit sees the "
            "waves of the infinite lattice, but not what the faces do to them."
        )
    return notes


def _notes_on_meshes(spectra: dict[str, Spectrum]) -> list[str]:
    """A note on each transmission whose discretisation error is more than twice the tolerance."""
    return [
        f"The transmission under '{name}' changes by {100 * error:.0f} %, or {20 * np.log10(1 + error):.1f} "
        "dB, with the mesh. A larger loss_factor, or lower frequencies, would settle it."
        for name, spectrum in spectra.items()
        if (error := spectrum.discretisation_error) > 2 * TOLERANCE
    ]
