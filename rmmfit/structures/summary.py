"""The responses to one static case side by side, with what a reader must be told of them.

`responses` are by name: "resolved", "macro" for plain C_macro, and those of the models.
"""

from rmmfit.config.schema import LAYERED_MACRO
from rmmfit.results.simulation import CaseResult, FaceLayers, Response, Spread
from rmmfit.structures.loading import Loading

# A relative error in energy above this gets a note.
_POOR = 0.1
# A structure of no more cells across than this is thin.
_THIN = 3
# Errors that differ by less than this do not tell models apart, and the plainer one is recommended.
_ALIKE = 0.005


def _errors(responses: dict[str, Response]) -> dict[str, float]:
    """Each continuum's signed relative error in energy. Without a resolved energy above 0, the result is empty."""
    if "resolved" not in responses or (resolved := responses["resolved"].energy) <= 0:
        return {}
    return {name: response.energy / resolved - 1 for name, response in responses.items() if name != "resolved"}


def compare(
    responses: dict[str, Response],
    layers: dict[str, FaceLayers],
    fitted_by: list[str],
    fields: dict[str, str],
    notes: list[str],
) -> CaseResult:
    """The result of a case, from responses in physical units.

    `layers` are by the name of each continuum that has them. `fitted_by` names the models whose fit included the case,
    and `fields` the file of each response.
    """
    errors = _errors(responses)
    calibration_errors = {} if errors else _calibration_errors(responses, layers)
    misses = {name: abs(error) for name, error in errors.items()}
    misses |= {name: spread.worst for name, spread in calibration_errors.items()}
    return CaseResult(
        energy={name: response.energy for name, response in responses.items()},
        reactions={name: response.reactions for name, response in responses.items()},
        max_displacement={name: response.max_displacement for name, response in responses.items()},
        discretisation_error={name: response.discretisation_error for name, response in responses.items()},
        error=errors,
        fitted_by=fitted_by,
        fields=fields,
        warnings=notes,
        recommended=_recommended(misses),
        calibration_error=calibration_errors,
    )


def _calibration_errors(responses: dict[str, Response], layers: dict[str, FaceLayers]) -> dict[str, Spread]:
    """The errors on the strips that calibrated the layers, which stand in for those of a case that is not resolved."""
    spreads = {name: Spread.of(calibrated.strip_errors) for name, calibrated in layers.items()}
    if LAYERED_MACRO in layers and "macro" in responses:
        spreads["macro"] = Spread.of(layers[LAYERED_MACRO].strip_errors_without)
    return spreads


def _recommended(misses: dict[str, float]) -> str | None:
    """The name of the plainest continuum whose error is within `_ALIKE` of the least, or None if no error is known.

    `misses` has the size of each one's relative error. C_macro is the plainest, then C_macro with layers, then the
    models.
    """
    plainest_first = (name for name in ("macro", LAYERED_MACRO, *misses) if name in misses)
    return next((name for name in plainest_first if misses[name] <= min(misses.values()) + _ALIKE), None)


def notes_on_linearity(responses: dict[str, Response], length: float) -> list[str]:
    """A note if a structure moves further than its `length`, as it does if loads and moduli differ in unit.

    The length must be in the unit of the responses.
    """
    times = responses.get("resolved", responses["macro"]).max_displacement / length
    if times <= 1:
        return []
    decimals = 1 if times < 10 else 0
    return [
        f"The part moves by {times:,.{decimals}f} times its own length. The theory is linear, so the results "
        "scale with the loads, but check that those are in the units of the moduli."
    ]


def notes_on_supports(loading: Loading) -> list[str]:
    """A note if the layers of a solid were not calibrated for one of its supports."""
    uncalibrated = [support.name for support in loading.supports if len(support.fixed_axes) == 2]
    # The rigid motion has a component for each axis.
    is_plane = len(loading.rigid) == 2
    if is_plane or not uncalibrated:
        return []
    return [
        f"Two components are prescribed on {', '.join(uncalibrated)}. The layers are calibrated for one and for three, "
        "so such a side gets the layer of a held or a guided one, and the errors may be larger than on the strips."
    ]


def cautions(
    responses: dict[str, Response],
    skipped: str | None,
    cells: tuple[int, ...] | None,
    tolerances: dict[str, float],
    layers: dict[str, FaceLayers],
) -> list[str]:
    """The notes on a case of so many `cells`. `skipped` is any reason why it was not resolved.

    `cells` is None for a drawn domain. `tolerances` has the discretisation error that each response was meant to meet,
    and `layers` has the face layers of each continuum that has any.
    """
    notes = []
    if skipped:
        notes.append(f"The resolved solve was skipped: {skipped}.")
    elif "resolved" in responses and (dropped := responses["resolved"].dropped_pieces):
        pieces, were = ("piece", "was") if dropped == 1 else ("pieces", "were")
        notes.append(f"{dropped} {pieces} of the lattice that the boundary cuts loose {were} left out.")
    poor = {name: f"{name} by {100 * error:+.0f} %" for name, error in _errors(responses).items() if abs(error) > _POOR}

    without_layers = [name for name in responses if name not in ("resolved", "macro", *layers)]
    missed = [poor[name] for name in without_layers if name in poor]
    is_thin_and_unchecked = bool(skipped and cells and min(cells) <= _THIN)
    if missed or (without_layers and is_thin_and_unchecked):
        notes.append(_note_on_free_faces(missed, is_plane=not cells or len(cells) == 2, layers=layers))
    if missed := [poor[name] for name in layers if name in poor]:
        notes.append(f"Layers along the faces do not do enough here. The stored energy is missed: {', '.join(missed)}.")

    if skipped and layers:
        notes += notes_on_strips(next(iter(layers.values())))
    return notes + notes_on_meshes(responses, tolerances)


def notes_on_strips(layers: FaceLayers) -> list[str]:
    """A note if strips fall apart, for a case whose resolved structure would not show that."""
    if not (left_out := layers.strips_left_out):
        return []
    return [
        f"{len(left_out)} of the strips that calibrate the layers fall apart when cut from this lattice, such as "
        f"{left_out[0]}. Parts that are as thin would too, whatever a continuum says."
    ]


def notes_on_meshes(responses: dict[str, Response], tolerances: dict[str, float]) -> list[str]:
    """A note on each response whose discretisation error is more than twice its entry in `tolerances`."""
    return [
        f"The energy under '{name}' has an estimated discretisation error of {100 * error:.2g} %."
        for name, response in responses.items()
        if (error := response.discretisation_error) > 2 * tolerances[name]
    ]


def _note_on_free_faces(missed: list[str], is_plane: bool, layers: dict[str, FaceLayers]) -> str:
    """The note for a case with free faces. `missed` names the models that miss its energy, with their errors."""
    sentences = [f"The stored energy is missed: {', '.join(missed)}."] if missed else []
    sentences.append(
        "Parameters from specimens that are held on all sides transfer badly to thin structures with free faces."
    )
    if LAYERED_MACRO in layers:
        sentences.append(f"The layers of {LAYERED_MACRO} are made for them.")
    elif is_plane:
        sentences.append("Give the model layers along them with faces = true, which needs the cell itself.")
    return " ".join(sentences)
