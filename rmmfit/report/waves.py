"""The tables and the sentences on a cell's bands, on the wave fits and on the transmissions."""

import numpy as np

from rmmfit.arrays import Array
from rmmfit.config.units import Units
from rmmfit.report.digits import number, percent, within
from rmmfit.report.tables import TextTable, model_title
from rmmfit.results.hertz import HertzUnit, frequency_text
from rmmfit.results.waves import Gap, Transmission, WaveFit, Waves

# No frequency is shown more exactly than to this share.
_LEAST_ERROR = 1e-4


def _gap_text(gap: Gap | None, waves: Waves, error: float = 0) -> str:
    """A gap's range of frequencies, with the digits that this relative error leaves."""
    if gap is None:
        return "none"
    return frequency_text(gap, waves.hertz_per_omega, lambda edge: within(edge, max(error, _LEAST_ERROR) * edge))


def wavevector_label(wavevector: Array, waves: Waves) -> str:
    """The name of the zone's corner at a stated wavevector, or else its components."""
    for name, corner in waves.brillouin.corners.items():
        if np.allclose(wavevector, corner, rtol=0, atol=1e-6):
            return name.replace("G", "Γ")
    return f"({wavevector[0]:g}, {wavevector[1]:g})"


def frequencies(waves: Waves) -> list[TextTable]:
    """Tables of the frequencies at the path's corners, or at the first wavevectors: angular, and any in hertz."""
    shown = waves.corners or range(min(len(waves.omega), 6))
    by_label = {wavevector_label(waves.wavevectors[row], waves): waves.omega[row] for row in shown}
    error = max(waves.discretisation_error, _LEAST_ERROR)

    def table(title: str, factor: float) -> TextTable:
        by_band = factor * np.transpose(list(by_label.values()))
        rows = [[str(band), *(within(each, error * each) for each in row)] for band, row in enumerate(by_band, start=1)]
        return TextTable(title, ["band", *by_label], rows)

    angular = table("Angular frequencies of the cell", 1)
    if waves.hertz_per_omega is None:
        return [angular]
    unit = HertzUnit.suiting(waves.omega.max(), waves.hertz_per_omega)
    return [angular, table(f"Frequencies of the cell in {unit.name}", unit.per_omega)]


def gaps_line(waves: Waves) -> str:
    """A few sentences on the cell's gaps, its density and the bands' error."""
    gaps = "; ".join(_gap_text(gap, waves, waves.discretisation_error) for gap in waves.gaps) or "none"
    unit = f" {waves.density_unit}" if waves.hertz_per_omega else ""
    text = (
        f"Complete gaps within the lowest {waves.omega.shape[1]} bands: {gaps}. Mean density "
        f"{number(waves.density)}{unit}; estimated discretisation error {percent(waves.discretisation_error)}."
    )
    if waves.density_unit and not waves.hertz_per_omega:
        text += (
            f" Angular frequencies are in rad/s if the unit of density is {waves.density_unit}, as those of stress and "
            "length imply. Set units.density to get them in Hz."
        )
    return text


def parameters(name: str, fit: WaveFit, units: Units) -> TextTable:
    """The table of a model's inertia, and of the static parameters that the wave fit has moved."""

    def row(parameter: str, value: float, unit: str) -> list[str]:
        status = fit.status[parameter]
        return [parameter, "unbounded" if status == "unbounded" else number(value), unit, status]

    length = units.length or "length"
    rows = [
        row(parameter, value, f"{units.density or 'density'}·{length}{'⁴' if parameter == 'M_curl' else '²'}")
        for parameter, value in fit.inertia.items()
    ]
    if fit.static_cost:
        moved = fit.static_cost.moved.items()
        rows += [row(parameter, after, f"was {number(before)} in statics") for parameter, (before, after) in moved]
    return TextTable(f"{model_title(name, fit.kind)}: waves", ["parameter", "value", "unit", "status"], rows)


def quality(fit: WaveFit, waves: Waves) -> str:
    """A few sentences on a wave fit's errors, and on what it costs in statics."""
    sentences = []
    if fit.branch_error is not None:
        sentences.append(
            f"The mean error of the branches is {percent(fit.branch_error)}, and that of the acoustic ones "
            f"{percent(fit.acoustic_error)}."
        )
    # A continuum's bands are not folded, so they cannot be compared with folded ones in their order.
    if not waves.is_folded:
        sentences.append(
            f"In the order of frequency, the lowest {fit.fit_bands} bands are off by {percent(fit.mean_error)}, and by "
            f"{percent(fit.unseen_error)} on wavevectors that the fit did not see."
        )
    if cost := fit.static_cost:
        before, after = map(percent, cost.mean_error)
        moved = ", ".join(cost.moved)
        sentences.append(f"Moving {moved} takes the mean error of the static energies from {before} to {after}.")
    return " ".join(sentences)


def gap_edges(name: str, fit: WaveFit, waves: Waves) -> TextTable:
    """The table of the cell's gaps beside a model's."""
    rows = [
        [
            _gap_text(match.resolved, waves),
            _gap_text(match.model, waves),
            ", ".join(percent(error, "+") for error in match.error or ()),
        ]
        for match in fit.gap_edges
    ]
    return TextTable(f"{name}: gaps", ["resolved", "model", "error of the edges"], rows)


def minima(name: str, fit: WaveFit) -> TextTable:
    """The table of the distinct minima that a wave fit has met."""
    rows = [
        [
            percent(minimum.branch_error),
            str(minimum.starts),
            ", ".join(f"{parameter} {number(value)}" for parameter, value in (minimum.moved | minimum.inertia).items()),
        ]
        for minimum in fit.minima
    ]
    return TextTable(
        f"{name}: distinct minima of the wave fit", ["error of the branches", "starts", "parameters"], rows
    )


def transmission(name: str, case: Transmission) -> TextTable:
    """The table of a driven case's errors."""

    def shown(values: dict[str, float], model: str) -> str:
        return f"{values[model]:.1f} dB" if model in values else "–"

    rows = [
        [model, shown(case.median_error_db, model), shown(case.median_in_gaps_db, model), percent(error)]
        for model, error in case.discretisation_error.items()
    ]
    title = f"Case {name}: transmission from {', '.join(case.driven)} to {case.receiver}"
    return TextTable(title, ["model", "median error", "median in the gaps", "discretisation error"], rows)
