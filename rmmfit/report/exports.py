"""Parameters and sweeps as CSV, and parameters as a LaTeX table."""

import re

from rmmfit.arrays import Record
from rmmfit.config.units import Units
from rmmfit.files.tables import format_table
from rmmfit.report import tables
from rmmfit.results.fit import ModelFit

_LATEX_WORDS = {"\\": "backslash", "~": "asciitilde", "^": "asciicircum", "<": "less", ">": "greater", "|": "bar"}


def parameters_csv(models: dict[str, ModelFit], units: Units) -> str:
    """The text of parameters.csv.

    An unbounded parameter has no value; `low` then says from where on it does not matter.
    """
    rows = [
        [
            name,
            model.kind,
            parameter,
            model.value(parameter),
            tables.unit(model, parameter, units),
            *model.intervals[parameter],
            model.status[parameter],
            model.bound.get(parameter),
        ]
        for name, model in models.items()
        for parameter in model.parameters
    ]
    return format_table(["model", "kind", "parameter", "value", "unit", "low", "high", "status", "bound"], rows)


def sweep_csv(rows: list[Record]) -> str:
    """The text of sweep.csv.

    The columns are in the order of the first row that has not failed, with the message last.
    """
    ordered = sorted(rows, key=lambda row: row["status"] == "failed")
    columns = [*dict.fromkeys(key for row in ordered for key in row if key != "message"), "message"]
    return format_table(columns, ([row.get(column) for column in columns] for row in rows))


def _escaped(text: str) -> str:
    """A user's text as LaTeX prints it, on one line."""

    def escape(match: re.Match[str]) -> str:
        character = match[0]
        if character in _LATEX_WORDS:
            return rf"\text{_LATEX_WORDS[character]}{{}}"
        # After a line break, LaTeX would read a bare [ or * as part of the break.
        return f"{{{character}}}" if character in "[*" else f"\\{character}"

    return re.sub(r"[\\~^<>|&%$#_{}\[*]", escape, " ".join(text.split()))


def _symbol(parameter: str) -> str:
    """A parameter's name in LaTeX's mathematics, as in $\\mu^*_{\\mathrm{micro}}$ for mu_star_micro."""
    # C11_micro has the parts "C", None, "11" and "micro". Lc is taken as L with the suffix c.
    letter, star, digits, suffix = re.split(r"(_star)?(\d*)(?:_|$)", parameter.replace("Lc", "L_c"), maxsplit=1)
    symbol = f"\\{letter}" if letter in ("mu", "lambda", "alpha") else letter
    if star:
        symbol += "^*"
    indices = [digits, rf"\mathrm{{{_escaped(suffix)}}}" if suffix else ""]
    if index := ",".join(filter(None, indices)):
        symbol += f"_{{{index}}}"
    return f"${symbol}$"


def parameters_latex(models: dict[str, ModelFit], units: Units) -> str:
    """The text of parameters.tex, which is one tabular."""
    lines = [r"\begin{tabular}{llrlll}", r"\hline", r"model & parameter & value & unit & 95\,\% interval & status \\"]
    for name, model in models.items():
        lines.append(r"\hline")
        for index, parameter in enumerate(model.parameters):
            cells = [
                tables.shown_value(model, parameter),
                tables.unit(model, parameter, units),
                tables.shown_interval(model, parameter),
                tables.shown_status(model, parameter),
            ]
            lines.append(
                " & ".join([_escaped(name) if index == 0 else "", _symbol(parameter), *map(_escaped, cells)]) + r" \\"
            )
    return "\n".join([*lines, r"\hline", r"\end{tabular}", ""])
