"""What a reader of one model's fit must be told before using its numbers, in plain sentences."""

from rmmfit.identify.static import soft_modes
from rmmfit.identify.static.task import Task
from rmmfit.results.fit import ModelFit

# Each of these gets a note: a larger mean error, a wider interval relative to its value, fewer modes, and a larger
# change of a parameter with the mesh.
_POOR_MEAN_ERROR = 0.25
_WIDE_INTERVAL = 0.25
_FEW_MODES = 20
_CHANGE_WITH_MESH = 0.05


def cautions(fit: ModelFit, task: Task) -> list[str]:
    """All notes on a fit. What makes it useless comes first."""
    if not fit.converged:
        return ["The fit did not converge. These values are its last iterate, not a result."]
    notes = soft_modes.notes_on_gain(fit.beside_macro, fit.mean_error)
    if fit.mean_error > _POOR_MEAN_ERROR:
        notes.append(f"This model does not describe the data: its mean error is {100 * fit.mean_error:.0f} %.")
    notes += _notes_on_mesh(fit, task.tolerance)
    notes += soft_modes.notes_on_softer_specimens(fit.beside_macro)
    notes += soft_modes.notes_on_far_mode(
        fit.spectrum, task.name, task.model.has_size_effect, task.settings.weighting, fit.beside_macro
    )
    notes += _notes_on_limits(fit)
    notes += map(_note_on_combination, fit.inseparable)
    notes += _notes_on_intervals(fit, task)
    if (asymmetry := fit.asymmetry) and asymmetry.mean_error > task.tolerance:
        notes.append(
            f"The cell, as it is cut, has no centre of symmetry. That causes {100 * asymmetry.share_of_r2:.0f} % of "
            f"the squared misfit (a mean error of {100 * asymmetry.mean_error:.2g} %), which none of "
            "these models can remove."
        )
    # A second minimum gets a note if its cost is within 20 % of the best.
    if len(minima := fit.minima) > 1 and minima[1].objective < 1.2 * minima[0].objective:
        notes.append(
            f"Another minimum fits almost as well (r² = {minima[1].r2:.3g}); fit.json lists it under `minima`."
        )
    if fit.kind == "cosserat" and fit.status["Lc"] == "identified":
        notes.append("A Cosserat Lc depends on micro_factor, the stand-in for a rigid C_micro. State the two together.")
    return notes


def _note_on_combination(combination: dict[str, float]) -> str:
    """A note on relative changes of parameters that hardly change any energy. The largest, 1, is stated as 10 %."""
    if len(combination) == 1:
        return f"{next(iter(combination))} has almost no effect on the energies, so its value means little."
    changes = ", ".join(f"{name} {10 * share:+.0f} %" for name, share in combination.items())
    return (
        f"The data cannot separate {', '.join(combination)}: changing them together ({changes}) "
        "hardly changes any energy."
    )


def _notes_on_intervals(fit: ModelFit, task: Task) -> list[str]:
    """A note that names the identified parameters whose intervals are wide."""
    yardsticks = task.space.yardsticks(fit.parameters)
    wide = []
    for name in fit.named("identified"):
        low, high = fit.intervals[name]
        if low is not None and high is not None and high - low > _WIDE_INTERVAL * yardsticks[name]:
            wide.append(name)
    finding = f"interval of {', '.join(wide)} is wider than {100 * _WIDE_INTERVAL:.0f} % of the value"
    if task.settings.weighting == "spectral":
        return [f"The {finding}: a few of the principal modes decide it."] if wide else []
    notes = [f"With {fit.modes} modes, the {finding}. More modes narrow it."] if wide else []
    # A fit that is all but exact has no scatter, however few its modes are.
    if fit.modes < _FEW_MODES and fit.objective > 1e-6 and fit.named("identified"):
        notes.append(f"Intervals from only {fit.modes} modes are themselves unreliable.")
    return notes


def _notes_on_mesh(fit: ModelFit, tolerance: float) -> list[str]:
    """Notes for a continuum's mesh whose estimated error is above the tolerance."""
    error = fit.discretisation_error.continuum
    if error <= tolerance:
        return []
    which = "given" if fit.mesh.level is None else "finest automatic"
    notes = [f"The {which} mesh of the continuum has an estimated error of {100 * error:.2g} %, above the tolerance."]
    if (converged := fit.on_converged_mesh) is None:
        return notes
    for name, value in converged.parameters.items():
        here = fit.parameters[name]
        if fit.status[name] == "unbounded":
            continue
        if converged.status[name] == "unbounded":
            notes.append(f"{name} = {here:.4g} is an effect of that mesh: on a converged one it is unbounded.")
        elif abs(value - here) > _CHANGE_WITH_MESH * max(abs(value), abs(here)):
            notes.append(f"{name} = {here:.4g} depends on that mesh: on a converged one it is {value:.4g}.")
    return notes


def _notes_on_limits(fit: ModelFit) -> list[str]:
    """Notes on parameters that are unbounded, or that the data cannot determine."""
    notes = [
        f"{name} is unbounded: the fit is as good or better as it grows, and beyond about {value:.2g} it no longer "
        "matters. The stored value only stands in for infinity."
        for name, value in fit.saturation.items()
    ]
    # A fit that has fallen back on C_macro lies on many bounds, and has said so.
    if soft_modes.is_no_better(fit.beside_macro):
        return notes
    for bound in dict.fromkeys(fit.bound.values()):
        names = [name for name in fit.bound if fit.bound[name] == bound]
        notes.append(
            f"{', '.join(names)} {'is' if len(names) == 1 else 'are'} held back by a bound ({bound}), "
            "not found from the data alone."
        )
    return notes
