"""A fitted continuum, for use in a user's FEniCSx model."""

import logging
from collections.abc import Callable, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from rmmfit.arrays import Array, Record
from rmmfit.config.fitting import ModelSettings
from rmmfit.config.schema import LAYERED_MACRO
from rmmfit.errors import InputError, suggestion
from rmmfit.files.records import typed
from rmmfit.files.store import load_results
from rmmfit.models import kinds
from rmmfit.models.base import Continuum
from rmmfit.models.classical import classical
from rmmfit.models.inertia import Inertia
from rmmfit.results.fit import Fit, ModelFit
from rmmfit.results.reference import Reference
from rmmfit.results.simulation import FaceLayers
from rmmfit.results.waves import WaveFit, Waves
from rmmfit.runtime.stack import require_fenicsx

log = logging.getLogger(__name__)
# By a parameter's stored unit: the power of the cell's width that makes it physical. The coefficients α and L of a
# curvature are stored without a unit, and take the place of Lc².
_LENGTH_POWERS = {"stress": 0, "cell widths": 1, "": 2}


class FittedContinuum:
    """One model of a result folder, in the physical units of its config. `load_continuum` makes one.

    `parameters` holds the fitted numbers, and the Voigt matrices and moduli that follow from them. An unbounded
    parameter has its stand-in for infinity there, so read `status` before quoting one. That maps each name to
    "identified", "fixed", "at_bound" or "unbounded", and for an inertia also to "undetermined" or "by_convention".

    A model that is loaded with `waves=True` also has the `density` and the inertia among its parameters. Of the
    inertia, M_curl is a density times a length⁴, and J_micro, J_c, T_e and T_c are each a density times a length².

    `faces` has the factors on the moduli in the layers along a part's faces, by zone, side, band and component. It is
    None if the model has no layers.
    """

    def __init__(
        self,
        model: Continuum,
        values: dict[str, float],
        size: float,
        fit: ModelFit | None,
        faces: FaceLayers | None,
        waves: tuple[float, WaveFit] | None = None,
    ) -> None:
        """`values` are the model's parameters in cell widths, and `size` is that width.

        `fit` is the static fit, or None for plain C_macro. `faces` are the stored layers, which are used only if they
        were calibrated for these values. `waves` has the density and the wave fit.
        """
        self._model = model
        self._energy = model.energy(values).with_lengths(size)
        self._inertia: Inertia | None = None
        self.kind = model.kind
        self.cell_size = size
        # Layers that were calibrated for other parameters do not hold.
        self.faces = faces.factors if faces and faces.parameters == values else None
        self.status: dict[str, str] = dict(fit.status) if fit else {}

        self.parameters: dict[str, Any] = {}
        if fit:
            self.parameters = {name: value * size ** _LENGTH_POWERS[fit.units[name]] for name, value in values.items()}
        self.parameters |= {"C_macro": model.medium.macro} | model.tensors(values)
        if model.micro_space:
            self.parameters["mu"] = model.medium.mu
        if fit and fit.mu_Lc2 is not None:
            self.parameters["mu_Lc2"] = fit.mu_Lc2
        if waves:
            self._add_inertia(*waves)

    def _add_inertia(self, density: float, wave_fit: WaveFit) -> None:
        self._inertia = Inertia.of(wave_fit)
        if "mu_Lc2" in self.parameters:
            self.parameters["mu_Lc2"] = wave_fit.mu_Lc2
        self.parameters |= {"density": density} | vars(self._inertia)
        self.status |= {name: status for name, status in wave_fit.status.items() if status != "fixed"}

    def __repr__(self) -> str:
        numbers = ", ".join(f"{name}={value:.4g}" for name, value in self.parameters.items() if np.ndim(value) == 0)
        return f"<{self.kind} continuum: {numbers}>"

    @cached_property
    def _forms(self) -> Any:
        # The one place where it loads FEniCSx, so that the parameters can be read without it.
        require_fenicsx()
        from rmmfit.structures.user_models import UserForms

        return UserForms(self._model)

    def element(self, mesh: Any, degree: int = 3) -> Any:
        """The mixed element of u and P for this mesh. Its first part is the vector u."""
        return self._forms.element(mesh, degree)

    def split(self, function: Any) -> tuple[Any, Any]:
        """The vector u and the matrix P of a function, or a trial or test function. P is None for a classical kind."""
        return self._forms.split(function)

    def energy_density(self, u: Any, P: Any = None, layers: Any = None) -> Any:
        """The strain energy per volume, W, as a UFL expression in the u and P of `split`.

        `layers` is what the method of that name has returned. Without it, the energy is the bulk's everywhere.
        """
        if self.faces and layers is None:
            log.warning("This model has layers along its faces, but the energy is asked without them. Pass `layers`.")
        return self._forms.density(self._energy, u, P, layers)

    def kinetic_energy_density(self, u: Any, P: Any) -> Any:
        """The kinetic energy per volume, T, in the rates u and P. Its second derivative gives the mass matrix."""
        if not self._inertia:
            raise InputError("This continuum has no inertia. Run `rmmfit waves`, and load it with waves=True.")
        return self._forms.kinetic_density(self.parameters["density"], self._inertia.energy(), u, P)

    def cut_for_layers(self, mesh: Any, origin: Sequence[float] = (0, 0)) -> Any:
        """A new mesh of triangles: the plane `mesh`, cut along the layers' borders. A cell has a corner at `origin`."""
        return self._forms.cut_for_layers(mesh, self.cell_size, np.array(origin))

    def layers(self, mesh: Any, supports: Sequence[Any], origin: Sequence[float] = (0, 0)) -> Any:
        """The layers along the faces of a plane mesh, for `energy_density`. Under MPI, all ranks must call this.

        The mesh must come from `cut_for_layers`, with the same `origin`. Each support is an array of facets that are
        held, or a tuple of such an array and its held components.
        """
        if self.faces is None and self._inertia:
            raise InputError("Layers are calibrated for static loads only. Load the model without waves=True.")
        if self.faces is None:
            raise InputError(
                'This model has no layers. Set faces = true in its table, or load "macro_with_faces", and run '
                "`rmmfit simulate`."
            )
        return self._forms.layers(mesh, supports, self.faces, self.cell_size, np.array(origin))

    def consistent_coupling(
        self,
        space: Any,
        facets: Array,
        displacement: Sequence[float] | Callable[[Array], Array] | None = None,
        components: Sequence[int] | None = None,
    ) -> Any:
        """The Dirichlet condition u = displacement on the facets, together with P·τ = ∇u·τ.

        `space` is the function space of `element`. The displacement is None for zero, a vector, or a function of x as
        for `Function.interpolate`. `components` are those that are held, counted from 0, and by default all. Under MPI,
        all ranks must call this.
        """
        return self._forms.support(space, facets, displacement, components)

    def coupling_penalty(self, u: Any, P: Any) -> Any:
        """½ ‖(P − ∇u)·τ‖². Times a large modulus and `ds`, it imposes consistent coupling on any boundary."""
        return self._forms.penalty(u, P)


def load_continuum(folder: str | Path, name: str | None = None, *, waves: bool = False) -> FittedContinuum:
    """A model of a result folder by its name, which can be left out if the folder has only one model.

    "macro" gives plain C_macro, and "macro_with_faces" the same with its layers. With `waves` it is the model of
    waves.json, which has inertia, and whose static parameters the wave fit may have moved.
    """
    stored = load_results(folder)
    folder = Path(folder)
    is_macro = name in ("macro", LAYERED_MACRO) and name not in stored.get("fit", {}).get("models", {})
    if is_macro and waves:
        raise InputError("C_macro has no fitted inertia. Name a model, or leave `waves` out.", folder)
    for stage, is_needed in (("reference", True), ("fit", not is_macro), ("waves", waves)):
        if is_needed and stage not in stored:
            raise InputError(f"The folder has no {stage}.json. Run `rmmfit {stage}` first.", folder)
    try:
        reference = typed(Reference, stored["reference"])
        return _macro(stored, reference, name, folder) if is_macro else _fitted(stored, reference, name, folder, waves)
    except (KeyError, ValueError) as error:
        raise InputError("The results are damaged. Run `rmmfit fit` again to rewrite them.", folder) from error


def _macro(stored: dict[str, Record], reference: Reference, name: str | None, folder: Path) -> FittedContinuum:
    """The classical continuum of C_macro, with layers if `name` asks for them. `stored` has the results by stem."""
    expansion, values = classical(reference.medium.macro, reference.lattice)
    continuum = FittedContinuum(expansion.model, values, reference.size, None, _faces(stored, name))
    if name == LAYERED_MACRO and continuum.faces is None:
        raise InputError("The folder has no layers for this cell. Run `rmmfit simulate` with a case first.", folder)
    return continuum


def _have_same_cell(first: Record, second: Record) -> bool:
    """Whether the contents of two result files record the same table [cell]."""
    return bool(first["config"]["cell"] == second["config"]["cell"])


def _faces(stored: dict[str, Record], name: str | None) -> FaceLayers | None:
    """The stored layers of a continuum, unless they are of another cell than the reference."""
    simulation = stored.get("simulation", {})
    if name not in simulation.get("faces", {}) or not _have_same_cell(simulation, stored["reference"]):
        return None
    return typed(FaceLayers, simulation["faces"][name])


def _fitted(
    stored: dict[str, Record], reference: Reference, name: str | None, folder: Path, waves: bool
) -> FittedContinuum:
    """The continuum of the model `name` among a folder's results; with `waves`, as the wave fit has left it."""
    path = folder / "fit.json"
    fit = typed(Fit, stored["fit"])
    if name is None and len(fit.models) == 1:
        (name,) = fit.models
    if name is None or name not in fit.models:
        problem = "Name a model." if name is None else f"There is no model '{name}'."
        raise InputError(f"{problem} {suggestion(name or '', [*fit.models, 'macro'])}", path)
    static = fit.models[name]
    if not static.converged:
        raise InputError(f"The fit of '{name}' did not converge, so it has no parameters. Fit it again.", path)
    if not _have_same_cell(stored["fit"], stored["reference"]) or not _has_scales_of(reference, fit, static):
        raise InputError("It describes another cell than reference.json does. Run `rmmfit fit` again.", path)
    if unbounded := static.named("unbounded"):
        log.warning(
            f"In '{name}', {', '.join(unbounded)} only stands in for infinity. Grade the mesh towards supports."
        )

    written = stored["fit"]["config"]["models"][name]
    energy_options = {key: written[key] for key in ("coupling", "micro_factor", "mixed", "curvature") if key in written}
    model = kinds()[static.kind](reference.medium, ModelSettings.model_construct(**energy_options).options)
    if not waves:
        layers = _faces(stored, name)
        if layers and layers.parameters != static.parameters:
            log.warning(
                f"The layers of '{name}' were calibrated for an earlier fit, so it is loaded without them. Run "
                "`rmmfit simulate` again."
            )
        return FittedContinuum(model, static.parameters, reference.size, static, layers)
    density, wave_fit = _wave_fit(stored, name, static, folder / "waves.json")
    return FittedContinuum(model, wave_fit.parameters, reference.size, static, None, (density, wave_fit))


def _has_scales_of(reference: Reference, fit: Fit, static: ModelFit) -> bool:
    """Whether a fit was made with the reference's shear modulus and, as far as it tells, with its cell's size."""
    ratios = [fit.mu / reference.medium.mu]
    if static.Lc_physical:
        ratios.append(static.Lc_physical / static.parameters["Lc"] / reference.size)
    return bool(np.allclose(ratios, 1, rtol=0, atol=1e-9))


def _wave_fit(stored: dict[str, Record], name: str, static: ModelFit, path: Path) -> tuple[float, WaveFit]:
    """The cell's density, and the wave fit that began from a model's static fit. Errors name the file `path`."""
    waves = typed(Waves, stored["waves"])
    if (wave_fit := waves.models.get(name)) is None:
        raise InputError(f"'{name}' has no inertia. List it under waves.models, and run `rmmfit waves`.", path)
    if wave_fit.static_parameters != static.parameters or not _have_same_cell(stored["waves"], stored["fit"]):
        raise InputError("It goes with another static fit than that of fit.json. Run `rmmfit waves` again.", path)
    return waves.density, wave_fit
