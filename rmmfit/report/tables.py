"""The results as tables of text, for the terminal and the page alike."""

from dataclasses import dataclass

from rmmfit.config.units import Units
from rmmfit.report.digits import number, percent
from rmmfit.results.fit import Iterate, ModelFit
from rmmfit.results.validation import Comparison, Validation

# More parameters than this do not fit on a line; fit.json has them all.
_MOST_IN_A_LINE = 7


@dataclass(frozen=True)
class TextTable:
    """A table whose cells are text. One without rows is not shown."""

    title: str
    header: list[str]
    rows: list[list[str]]


def unit(model: ModelFit, parameter: str, units: Units) -> str:
    """The unit of a parameter."""
    kind = model.units[parameter]
    return (units.stress or "as the moduli") if kind == "stress" else kind


def _shown(model: ModelFit, parameter: str, value: float) -> str:
    """A parameter's value as text.

    A coupling such as C16 is zero if it is rounding beside the moduli that it couples.
    """
    diagonal = model.C_micro.diagonal()
    is_coupling = parameter.startswith(("C", "lambda")) and model.status[parameter] != "fixed"
    return number(0 if is_coupling and abs(value) < 1e-6 * diagonal.min() else value)


def shown_value(model: ModelFit, parameter: str) -> str:
    """A parameter's fitted value, or "unbounded"."""
    return "unbounded" if (value := model.value(parameter)) is None else _shown(model, parameter, value)


def shown_interval(model: ModelFit, parameter: str) -> str:
    """A parameter's 95 % interval as text. A fixed one has none, and that of an unbounded one is open at one end."""
    low, high = model.intervals[parameter]
    if model.status[parameter] == "fixed":
        return ""
    if low is None or high is None:
        return f"above {low:.2g}" if high is None else f"below {high:.2g}"
    return f"{_shown(model, parameter, low)} to {_shown(model, parameter, high)}"


def shown_status(model: ModelFit, parameter: str) -> str:
    """A parameter's status, with the bound that holds it back if there is one."""
    bound = model.bound.get(parameter)
    return model.status[parameter] + (f" ({bound})" if bound else "")


def _grid(step: Iterate) -> str:
    """Words for the continuum's discretisation at one step of a fit."""
    cells = "×".join(map(str, step.cells))
    if step.boundary_layers:
        return f"degree {step.degree} + {step.boundary_layers} boundary layer{'s' if step.boundary_layers > 1 else ''}"
    return f"{cells}, degree {step.degree}" if len(step.cells) == 3 else cells


def model_title(name: str, kind: str) -> str:
    """A model's name, with its kind unless that says the same."""
    return name if name.lower() == kind else f"{name} ({kind})"


def iterations(name: str, model: ModelFit) -> TextTable:
    """The steps of a model's fit."""
    free = model.free if len(model.free) <= _MOST_IN_A_LINE else []
    rows = [
        [
            str(step.iteration),
            *(_shown(model, parameter, step.parameters[parameter]) for parameter in free),
            number(step.r2),
            _grid(step),
        ]
        for step in model.history
    ]
    return TextTable(f"{name}: iterations", ["", *free, "r²", "mesh"], rows)


def parameters(name: str, model: ModelFit, units: Units) -> TextTable:
    """A model's parameters, and the physical length and curvature modulus that follow from them."""
    rows = [
        [
            parameter,
            shown_value(model, parameter),
            unit(model, parameter, units),
            shown_interval(model, parameter),
            shown_status(model, parameter),
        ]
        for parameter in model.parameters
    ]
    if model.Lc_physical is not None and model.status["Lc"] != "unbounded":
        force = f"{units.stress}·{units.length}²" if units.stress and units.length else "modulus·length²"
        rows.append(["Lc, physical", number(model.Lc_physical), units.length or "as the cell size", "", "derived"])
        rows.append(["μ·Lc²", number(model.mu_Lc2), force, "", "derived"])
    return TextTable(model_title(name, model.kind), ["parameter", "value", "unit", "95 % interval", "status"], rows)


def quality(model: ModelFit) -> str:
    """A sentence on a fit's errors."""
    errors = model.discretisation_error
    reference = "" if errors.reference is None else f"reference {percent(errors.reference)}, "
    worst = ", ".join(f"{percent(mode.error, '+')} at n = {size}" for size, mode in model.worst_mode.items())
    return (
        f"r² = {model.r2:.4g}, mean error {percent(model.mean_error)} over {model.modes:,} modes"
        f"{f'; worst mode {worst}' if worst else ''}. Estimated discretisation error: {reference}continuum "
        f"{percent(errors.continuum)}."
    )


def comparison(models: dict[str, ModelFit]) -> TextTable:
    """A line for each model."""
    rows = []
    for name, model in models.items():
        listed = ", ".join(f"{parameter} {shown_value(model, parameter)}" for parameter in model.free)
        values = listed if len(model.free) <= _MOST_IN_A_LINE else f"{len(model.free)} parameters"
        # A Cauchy model is fitted to other data, so its residual does not compare.
        fit = ["one cell", ""] if model.kind == "cauchy" else [f"{model.r2:.3g}", percent(model.mean_error)]
        rows.append([name, values or "all fixed", *fit])
    return TextTable("Models compared", ["model", "fitted parameters", "r²", "mean error"], rows)


def minima(name: str, model: ModelFit) -> TextTable:
    """The distinct minima that a model's search has met."""
    rows = [
        [
            number(minimum.r2),
            str(minimum.starts),
            ", ".join(
                f"{parameter} {_shown(model, parameter, value)}" for parameter, value in minimum.parameters.items()
            ),
        ]
        for minimum in model.minima
    ]
    return TextTable(f"{name}: distinct minima", ["r²", "starts", "parameters"], rows)


def correlations(model: ModelFit) -> TextTable:
    """The correlations of a model's parameters."""
    rows = [[name, *(f"{r:+.2f}" for r in row.values())] for name, row in model.correlations.items()]
    return TextTable("Correlations", ["", *model.correlations], rows)


def _with_macro(validation: Validation) -> list[tuple[str, Comparison]]:
    return [*validation.models.items(), ("C_macro", validation.macro)]


def unseen_errors(validation: Validation) -> TextTable:
    """Each continuum's mean and worst error on unseen modes, by size."""
    sizes = list(validation.macro.mean_error)
    rows = []
    for name, model in _with_macro(validation):
        rows.append([name, "mean", *(percent(model.mean_error[size]) for size in sizes)])
        if worst := {size: mode.error for size, mode in model.worst_mode.items()}:
            rows.append(["", "worst", *(percent(worst.get(size), "+") for size in sizes)])
    return TextTable("Error in energy on unseen modes", ["model", "mode", *(f"n = {size}" for size in sizes)], rows)


def named_errors(validation: Validation) -> TextTable:
    """Each continuum's error in the four named modes, by size."""
    sizes = list(validation.energy)
    rows = [
        [name if index == 0 else "", mode, *(percent(errors[size], "+") for size in sizes)]
        for name, model in _with_macro(validation)
        for index, (mode, errors) in enumerate(model.named_modes.items())
    ]
    header = ["model", "mode", *(f"n = {size}" for size in sizes)]
    return TextTable("Error in the four named modes", header, rows if sizes else [])
