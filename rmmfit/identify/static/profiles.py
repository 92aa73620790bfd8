"""What the report draws of a fit besides its result: r² along each parameter, and the fitted energies."""

import numpy as np

from rmmfit.arrays import Array
from rmmfit.identify.fitting.data import ModeData
from rmmfit.identify.static.task import Task
from rmmfit.results.fit import EnergyPairs, ModelFit, Profile

# A profile has at most so many values of its parameter.
_POINTS = 25
# By dimension. Profiles are only drawn, so a grid above this level is not worth its cost.
_FINEST_LEVEL = {2: 4, 3: 2}


def profiles(task: Task, fit: ModelFit) -> dict[str, Profile]:
    """r² along each free parameter, from the reduced models. Values that no stable continuum has are left out."""
    space = task.space
    best = fit.parameters
    level = None if fit.mesh.level is None else min(fit.mesh.level, _FINEST_LEVEL[task.model.dimension])
    objective = task.objective(level)
    scales = dict(zip(space.names, space.change_scales(best), strict=True))
    by_name = {}
    for index, name in enumerate(space.free_names):
        values = [value for value in _range(fit, name, scales[name]).tolist() if space.admits(best | {name: value})]
        weights = [task.expansion.weights(best | {name: value}) for value in values]
        # Full solves keep the reduced models accurate: at both ends, at the optimum for every third parameter, since
        # old solves are dropped, and at every sixth value of an unbounded parameter's long range.
        anchors = [*weights[:1], *weights[-1:]]
        if index % 3 == 0:
            anchors.append(task.expansion.weights(best))
        if fit.status[name] == "unbounded":
            anchors += weights[6:-1:6]
        for anchor in anchors:
            objective.absorb(anchor)
        # The matrices of the specimens come before those of any loaded cases.
        matrices_by_value = [objective.energies(w)[: len(task.data.sizes)] for w in weights]
        by_name[name] = Profile(values, [task.data.r2(matrices) for matrices in matrices_by_value])
    return by_name


def _range(fit: ModelFit, name: str, scale: float) -> Array:
    """Evenly spaced values about the fitted one, over a range as wide as `scale`.

    An unbounded parameter's grow geometrically instead, from well below where it saturates to its stand-in, if those
    two have the same sign.
    """
    value = fit.parameters[name]
    if fit.status[name] == "unbounded" and fit.saturation[name] * value > 0:
        return np.geomspace(fit.saturation[name] / 100, value, _POINTS)
    return value + 0.5 * scale * np.linspace(-1, 1, _POINTS)


def energy_pairs(data: ModeData, fit: ModelFit) -> EnergyPairs:
    """The fitted energies beside the reference's, for the plot of one against the other."""
    # A Cauchy model is fitted to one cell, and has the same matrix at every size.
    any_matrix = next(iter(fit.energy.values()))
    return EnergyPairs(
        data.sizes, data.energies, data.predicted([fit.energy.get(size, any_matrix) for size in data.sizes])
    )
