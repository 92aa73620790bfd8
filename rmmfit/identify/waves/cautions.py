"""What a reader of a wave fit must be told before using its numbers."""

from collections.abc import Iterator

import numpy as np

from rmmfit.mechanics.branches import ACOUSTIC_COUNT
from rmmfit.results.fit import ModelFit
from rmmfit.results.hertz import frequency_text
from rmmfit.results.ratios import NO_BETTER
from rmmfit.results.status import Status, with_status
from rmmfit.results.waves import Bands, Gap, WaveFit

# Each of these gets a note: a larger mean error of the branches, of one acoustic branch, and of the edge of a gap.
_POOR_BRANCHES = 0.1
_POOR_ACOUSTIC_BRANCH = 0.2
_POOR_EDGE = 0.05
_CLAUSE_OF_STATUS: dict[Status, str] = {
    "undetermined": "other values of {} fit as well",
    "unbounded": "large stand-ins are stored for the infinite {}, and the inertia may depend on them",
    "by_convention": "{} lie in the middle of a range that no band feels, though a free face does",
}


def _overlap(first: Gap, second: Gap) -> float:
    """The share of the first gap that the second covers."""
    return max(min(first[1], second[1]) - max(first[0], second[0]), 0) / (first[1] - first[0])


def cautions(fit: WaveFit, static: ModelFit, bands: Bands, wanted_branches: int) -> Iterator[str]:
    """All notes on a wave fit, which began from the `static` one and was asked to fit so many branches."""
    if any(NO_BETTER in note for note in static.warnings) and "fixed" in fit.status.values():
        yield "The static fit is no better than plain C_macro, and this inertia rests on its parameters. Do not use it."
    yield from _notes_on_branches(fit, bands)
    if fit.fit_bands < wanted_branches:
        yield (
            f"A Cosserat continuum has three branches, so {fit.fit_bands} are fitted. Its three higher frequencies "
            "come from micro_factor and mean nothing."
        )
    if sentences := list(_sentences_on_gaps(fit, bands)):
        yield " ".join(sentences)
    # The error at other wavevectors gets a note if it is above 2 %, and above twice that at the fitted ones.
    if (unseen := fit.unseen_error) and unseen > max(2 * fit.mean_error, 0.02) and not bands.is_folded:
        yield f"Elsewhere in the zone the error is {100 * unseen:.2g} %. Fit wavevectors that cover more of it."
    if clauses := list(_clauses_on_parameters(fit, static)):
        yield f"The bands do not settle every parameter: {'; '.join(clauses)}."
    # The static mean error is given as (before, after). It may rise by a tenth of itself, plus 0.1 %, without a note.
    if (cost := fit.static_cost) and cost.mean_error[1] > 1.1 * cost.mean_error[0] + 1e-3:
        yield (
            f"Statics and waves want different values of {', '.join(cost.moved)}. Use these parameters for waves, and "
            "those of fit.json for static loads."
        )


def _notes_on_branches(fit: WaveFit, bands: Bands) -> Iterator[str]:
    """Notes if the branches are poorly met, all of them or one kind of acoustic wave."""
    if (error := fit.branch_error) and error > _POOR_BRANCHES:
        yield (
            f"This model misses the branches by {100 * error:.0f} % on average, and the acoustic ones by "
            f"{100 * (fit.acoustic_error or 0):.0f} %. Try more parameters under waves.free, fewer fit_bands, or "
            "another kind."
        )
    assert bands.branches is not None and fit.branches is not None
    of_cell = bands.branches.omega[:, :ACOUSTIC_COUNT]
    kinds = np.array(bands.branches.kinds)[:, :ACOUSTIC_COUNT]
    for kind in ("pressure", "shear"):
        is_chosen = (kinds == kind) & (of_cell > 0)
        errors = fit.branches[:, :ACOUSTIC_COUNT][is_chosen] / of_cell[is_chosen] - 1
        if len(errors) and (mean := np.abs(errors).mean()) > _POOR_ACOUSTIC_BRANCH:
            yield f"The acoustic {kind} wave is off by {100 * mean:.0f} % on average. Only its long waves are exact."


def _clauses_on_parameters(fit: WaveFit, static: ModelFit) -> Iterator[str]:
    """Clauses on the parameters that the branches leave open."""
    for status, clause in _CLAUSE_OF_STATUS.items():
        if names := with_status(fit.status, status):
            yield clause.format(", ".join(names))
    if kept := [name for name in static.named("unbounded") if fit.status[name] == "fixed"]:
        yield f"the inertia depends on the static {', '.join(kept)}, which only stands in for infinity"
    best, *others = fit.minima
    # A second minimum is mentioned if its misfit is within 5 % of the best.
    if others and (others[0].misfit or 0) < 1.05 * (best.misfit or 0):
        yield "another minimum, which waves.json lists, fits almost as well"


def _sentences_on_gaps(fit: WaveFit, bands: Bands) -> Iterator[str]:
    """Sentences on gaps that the model lacks, misplaces or invents."""

    def gap_text(gap: Gap) -> str:
        return frequency_text(gap, bands.hertz_per_omega)

    for match in fit.gap_edges:
        if match.error is None:
            yield f"The model lacks the cell's gap from {gap_text(match.resolved)}."
        elif abs(worst := max(match.error, key=abs)) > _POOR_EDGE:
            yield f"An edge of the gap from {gap_text(match.resolved)} is off by {100 * worst:+.0f} %."
    for gap in fit.gaps:
        # Above the start of the cell's last computed band, the cell may have gaps that are not known.
        is_within_cells_bands = gap[0] < bands.zone.omega[:, -1].min()
        if is_within_cells_bands and not any(_overlap(gap, of_cell) for of_cell in bands.gaps):
            yield f"The model's gap from {gap_text(gap)} is not one of the cell."
        elif (left := sum(_overlap(gap, lasting) for lasting in fit.gaps_at_any_wavelength)) < 0.9:
            yield (
                f"Waves shorter than two cells, which a continuum has too, fill {100 * (1 - left):.0f} % of the "
                f"model's gap from {gap_text(gap)}, and a finite structure can pass them."
            )
