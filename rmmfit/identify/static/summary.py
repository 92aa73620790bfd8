"""From the end of a search to the model's entry in fit.json."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rmmfit.arrays import Array
from rmmfit.continuum.levels import SpecimenLevels
from rmmfit.identify.fitting import limits
from rmmfit.identify.fitting.uncertainty import Scatter, scatter
from rmmfit.identify.static import soft_modes
from rmmfit.identify.static.cautions import cautions
from rmmfit.identify.static.search import Outcome, Search
from rmmfit.identify.static.task import Task
from rmmfit.mechanics import modes
from rmmfit.models.classical import classical
from rmmfit.results.fit import Asymmetry, BesideMacro, DiscretisationErrors, ModelFit, OtherMesh, WorstMode
from rmmfit.results.reference import Reference

# By dimension. A specimen of C_macro has no boundary layers, so this level is within a percent, which no note notices.
_MACRO_LEVEL = {2: 2, 3: 0}


class _Trust(NamedTuple):
    """The scatter of the parameters, their statuses, and the values at which the unbounded ones saturate."""

    scatter: Scatter
    findings: limits.Findings
    saturation: dict[str, float]


def fit_model(task: Task, reference: Reference, sizes: tuple[int, ...]) -> ModelFit:
    """Fit a model, and judge the result.

    `sizes` are those at which a kind without a size effect states its energies.
    """
    outcome, minima = Search(task).run()
    point = outcome.point
    data = task.data
    values = task.space.numbers(point.x)
    energy = _energies(task, outcome, sizes)
    errors = data.errors(task.matrices(point))
    tensors = task.model.tensors(values)
    physical_Lc = values["Lc"] * reference.size if "Lc" in values else None
    trust = _trust(task, outcome)
    fit = ModelFit(
        kind=task.model.kind,
        converged=outcome.converged,
        parameters=values,
        units={name: block.unit for block in task.space.blocks for name in block.names},
        C=tensors.get("C"),
        C_micro=tensors["C_micro"],
        C_e=tensors.get("C_e"),
        C_mixed=tensors.get("C_mixed"),
        Lc_physical=physical_Lc,
        mu_Lc2=None if physical_Lc is None else task.model.medium.mu * physical_Lc**2,
        r2=task.r2(point),
        objective=point.cost,
        mean_error=float(np.nanmean(errors)),
        mean_error_by_size=dict(zip(data.sizes, np.nanmean(errors, axis=1).tolist(), strict=True)),
        modes=len(data.modes),
        energy=energy,
        worst_mode=worst_modes(energy, reference.energy),
        spectrum=soft_modes.ratio_spectrum(energy, reference.energy),
        beside_macro=_beside_macro(task, outcome, reference.energy),
        asymmetry=_asymmetry(task, outcome, reference.energy),
        case_errors=_case_errors(task, outcome),
        mesh=task.specimens.describe(outcome.level),
        discretisation_error=DiscretisationErrors(reference.discretisation_error, outcome.error),
        history=outcome.history,
        minima=minima,
        coordinates=point.x,
        status=trust.findings.status,
        bound=trust.findings.bound,
        saturation=trust.saturation,
        inseparable=trust.findings.inseparable,
        intervals={name: _interval(name, value, trust) for name, value in values.items()},
        correlations=trust.scatter.correlations,
        left_out_error=dict(zip(data.sizes, trust.scatter.left_out_errors.tolist(), strict=True)),
    )
    return replace(fit, warnings=cautions(fit, task))


def depends_on_given_mesh(task: Task, fit: ModelFit) -> bool:
    """Whether parameters were fitted on a grid from the config that misses the tolerance."""
    misses_tolerance = fit.mesh.level is None and fit.discretisation_error.continuum > task.tolerance
    return misses_tolerance and fit.converged and len(task.space) > 0 and task.model.has_size_effect


def beside_converged_mesh(fit: ModelFit, on_converged_mesh: ModelFit, task: Task) -> ModelFit:
    """A fit on the config's grid, with what the same fit gives on the automatic mesh and notes on the difference."""
    if not on_converged_mesh.converged:
        return fit
    other = OtherMesh(on_converged_mesh.parameters, on_converged_mesh.status, on_converged_mesh.r2)
    fit = replace(fit, on_converged_mesh=other)
    return replace(fit, warnings=cautions(fit, task))


def worst_modes(matrices: dict[int, Array], resolved: dict[int, Array]) -> dict[int, WorstMode]:
    """The mode in which a continuum errs most, at each size that has both its energy matrix and a resolved one."""
    return {size: WorstMode(*modes.worst_mode(matrices[size], resolved[size])) for size in matrices if size in resolved}


def _energies(task: Task, outcome: Outcome, sizes: tuple[int, ...]) -> dict[int, Array]:
    """The fitted model's energy matrix by size: the data's sizes or, for a kind without a size effect, `sizes`."""
    if task.model.has_size_effect:
        return dict(zip(task.data.sizes, task.matrices(outcome.point), strict=True))
    values = task.space.numbers(outcome.point.x)
    return dict(zip(sizes, task.specimens.energies(outcome.level, values, sizes), strict=True))


def _case_errors(task: Task, outcome: Outcome) -> dict[str, float]:
    """The signed relative error in the energy of each loaded case that has joined the fit, by name."""
    matrices = outcome.point.energies[len(task.data.sizes) :]
    return {
        name: float(np.trace(matrix)) / case.energy - 1
        for name, case, matrix in zip(task.settings.cases, task.cases, matrices, strict=True)
    }


def _beside_macro(task: Task, outcome: Outcome, resolved: dict[int, Array]) -> BesideMacro | None:
    """The fit's comparison with a specimen of plain C_macro, or None for a kind without a size effect."""
    if not task.model.has_size_effect:
        return None
    medium = task.model.medium
    expansion, values = classical(medium.macro, medium.lattice)
    (macro,) = SpecimenLevels(expansion, task.team).energies(_MACRO_LEVEL[medium.dimension], values, [1])
    return soft_modes.beside_macro(task.data, task.matrices(outcome.point), macro, resolved)


def _asymmetry(task: Task, outcome: Outcome, resolved: dict[int, Array]) -> Asymmetry | None:
    """The part of the misfit that comes from a coupling of affine and quadratic modes, which no model has.

    It is None for a kind without a size effect, and if some size of the data has no `resolved` energy matrix.
    """
    data = task.data
    if not task.model.has_size_effect or not set(data.sizes) <= resolved.keys():
        return None
    of_coupling = data.predicted([modes.coupling_part(resolved[size]) for size in data.sizes])
    differences = data.predicted(task.matrices(outcome.point)) - data.energies
    cost_of_coupling = np.sum((data.weights * of_coupling) ** 2)
    cost = np.nansum((data.weights * differences) ** 2)
    share = cost_of_coupling / (cost + task.noise)
    return Asymmetry(float(min(share, 1)), float(np.nanmean(np.abs(of_coupling / data.energies))))


def _trust(task: Task, outcome: Outcome) -> _Trust:
    """The scatter of the parameters over resampled modes, and each parameter's status."""
    if not len(task.space):
        values = task.space.numbers(outcome.point.x)
        errors = np.nanmean(task.data.errors(task.matrices(outcome.point)), axis=1)
        no_scatter = Scatter({name: [value, value] for name, value in values.items()}, {}, errors)
        return _Trust(no_scatter, limits.Findings(dict.fromkeys(values, "fixed")), {})
    objective = task.objective(outcome.level)
    point = objective.solve(outcome.point.x)
    return _Trust(
        scatter(objective, point, task.data),
        limits.classify(objective, point),
        limits.saturation(objective, point, task.noise),
    )


def _interval(name: str, value: float, trust: _Trust) -> tuple[float | None, float | None]:
    """A parameter's 95 % interval. An unbounded one's starts where it saturates, and None marks its open end."""
    if name not in trust.saturation:
        low, high = trust.scatter.intervals[name]
        return low, high
    # An unbounded modulus has no upper end. Lamé's λ can go to −∞ instead, and then has no lower end.
    return (trust.saturation[name], None) if value > 0 else (None, trust.saturation[name])
