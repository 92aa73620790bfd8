"""The results as tables of text, for the terminal and the page alike."""

from dataclasses import dataclass

from rmmfit.arrays import Record
from rmmfit.config.schema import Units


@dataclass(frozen=True)
class Table:
    title: str
    header: list[str]
    rows: list[list[str]]


def number(value: float | None) -> str:
    return "–" if value is None else f"{value + 0:.4g}"


def percent(fraction: float | None, sign: str = "") -> str:
    if fraction is None:
        return "–"
    digits = sum(abs(fraction) < threshold for threshold in (1, 0.01, 0.001))
    return f"{100 * fraction:{sign}.{digits}f} %"


def unit(model: Record, parameter: str, units: Units) -> str:
    kind = model["units"][parameter]
    return (units.stress or "as the moduli") if kind == "stress" else kind


def shown_value(model: Record, parameter: str) -> str:
    """The stand-in for infinity is never shown as a result."""
    return "unbounded" if model["status"][parameter] == "unbounded" else number(model["parameters"][parameter])


def shown_interval(model: Record, parameter: str) -> str:
    low, high = model["intervals"][parameter]
    if model["status"][parameter] == "fixed":
        return ""
    return (
        f"above {low:.2g}"
        if high is None
        else f"below {high:.2g}"
        if low is None
        else f"{number(low)} to {number(high)}"
    )


def shown_status(model: Record, parameter: str) -> str:
    bound = model["bound"].get(parameter)
    return model["status"][parameter] + (f" ({bound})" if bound else "")


def matrix(title: str, entries: list[list[float]]) -> Table:
    # Rounding noise beside the diagonal would only distract.
    floor = 1e-5 * min(abs(entries[i][i]) for i in range(3))
    labels = ["11", "22", "12"]
    rows = [
        [label, *(f"{v:.6g}" if abs(v) > floor else "0" for v in row)]
        for label, row in zip(labels, entries, strict=True)
    ]
    return Table(title, ["", *labels], rows)


def iterations(name: str, model: Record) -> Table:
    free = [parameter for parameter, status in model["status"].items() if status != "fixed"]
    # Many parameters do not fit on a line; fit.json has them all.
    free = free if len(free) <= 7 else []
    rows = [
        [
            str(step["iteration"]),
            *(number(step["parameters"][p]) for p in free),
            f"{step['r2']:.6g}",
            "{}×{}".format(*step["cells"]),
        ]
        for step in model["history"]
    ]
    return Table(f"{name}: iterations", ["", *free, "r²", "mesh"], rows)


def parameters(name: str, model: Record, units: Units) -> Table:
    rows = [
        [p, shown_value(model, p), unit(model, p, units), shown_interval(model, p), shown_status(model, p)]
        for p in model["parameters"]
    ]
    if "Lc_physical" in model and model["status"]["Lc"] != "unbounded":
        force = f"{units.stress}·{units.length}²" if units.stress and units.length else "modulus·length²"
        rows.append(["Lc, physical", number(model["Lc_physical"]), units.length or "as the cell size", "", "derived"])
        rows.append(["μ·Lc²", number(model["mu_Lc2"]), force, "", "derived"])
    return Table(f"{name} ({model['kind']})", ["parameter", "value", "unit", "95 % interval", "status"], rows)


def quality(model: Record) -> str:
    errors = model["discretisation_error"]
    reference = "" if errors["reference"] is None else f"reference {percent(errors['reference'])}, "
    worst = ", ".join(f"{percent(mode['error'], '+')} at n = {size}" for size, mode in model["worst_mode"].items())
    return (
        f"r² = {model['r2']:.4g}, mean error {percent(model['mean_error'])} over {model['modes']:,} modes"
        f"{f'; worst mode {worst}' if worst else ''}. Estimated discretisation error: {reference}continuum "
        f"{percent(errors['continuum'])}."
    )


def comparison(models: Record) -> Table:
    rows = []
    for name, model in models.items():
        free = [p for p, status in model["status"].items() if status != "fixed"]
        values = (
            ", ".join(f"{p} {shown_value(model, p)}" for p in free) if len(free) <= 7 else f"{len(free)} parameters"
        )
        # A Cauchy model is fitted to other data, so its residual does not compare.
        fit = ["one cell", ""] if model["kind"] == "cauchy" else [f"{model['r2']:.3g}", percent(model["mean_error"])]
        rows.append([name, values or "all fixed", *fit])
    return Table("Models compared", ["model", "fitted parameters", "r²", "mean error"], rows)


def minima(name: str, model: Record) -> Table:
    rows = [
        [f"{m['r2']:.4g}", str(m["starts"]), ", ".join(f"{p} {number(v)}" for p, v in m["parameters"].items())]
        for m in model["minima"]
    ]
    return Table(f"{name}: distinct minima", ["r²", "starts", "parameters"], rows)


def correlations(model: Record) -> Table:
    found = model["correlations"]
    return Table(
        "Correlations", ["", *found], [[name, *(f"{r:+.2f}" for r in row.values())] for name, row in found.items()]
    )


def _entries(validation: Record) -> list[tuple[str, Record]]:
    return [*validation["models"].items(), ("C_macro", validation["macro"])]


def unseen_errors(validation: Record) -> Table:
    sizes, rows = list(validation["macro"]["mean_error"]), []
    for name, model in _entries(validation):
        rows.append([name, "mean", *(percent(model["mean_error"][n]) for n in sizes)])
        if model["worst_mode"]:
            rows.append(["", "worst", *(percent(model["worst_mode"].get(n, {}).get("error"), "+") for n in sizes)])
    return Table("Error in energy on unseen modes", ["model", "mode", *(f"n = {n}" for n in sizes)], rows)


def named_errors(validation: Record) -> Table:
    sizes = list(validation["energy"])
    rows = [
        [name if index == 0 else "", mode, *(percent(errors[n], "+") for n in sizes)]
        for name, model in _entries(validation)
        for index, (mode, errors) in enumerate(model["named_modes"].items())
    ]
    return Table(
        "Error in the four named modes", ["model", "mode", *(f"n = {n}" for n in sizes)], rows if sizes else []
    )


def case(name: str, record: Record) -> Table:
    def reactions(model: str) -> str:
        forces = record["reactions"][model]
        # What is this far below the forces that do the work is rounding.
        floor = 1e-4 * record["energy"][model] / (record["max_displacement"][model] or 1)
        return "; ".join(
            f"{side} ({', '.join(number(f if abs(f) > floor else 0) for f in pair)})" for side, pair in forces.items()
        )

    rows = [
        [
            model + " (fitted to it)" * (model in record["fitted_by"]),
            f"{energy:.5g}",
            percent(record["error"].get(model), "+"),
            number(record["max_displacement"][model]),
            reactions(model),
        ]
        for model, energy in record["energy"].items()
    ]
    return Table(f"Case {name}", ["model", "stored energy", "error", "largest |u|", "reactions (x, y)"], rows)
