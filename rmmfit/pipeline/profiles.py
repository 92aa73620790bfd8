"""r² along each fitted parameter, with the others held."""

import logging

import numpy as np

from rmmfit.arrays import Array, Record
from rmmfit.files.store import fingerprint
from rmmfit.pipeline.fit import fit, identification, model_key
from rmmfit.pipeline.work import Work

log = logging.getLogger(__name__)
_POINTS = 25
# Profiles are for the eye, so a grid above this level is not worth its cost.
_FINEST_LEVEL = 4


def profiles(work: Work, name: str) -> Record:
    """By parameter: its values, and r² there. Values that no stable continuum has are left out."""
    return work.store.cached("profiles", fingerprint(model_key(work, name)), lambda: _profiles(work, name))


def _range(record: Record, parameter: str, scale: float) -> Array:
    value = record["parameters"][parameter]
    if record["status"][parameter] == "unbounded" and record["saturation"][parameter] * value > 0:
        return np.geomspace(record["saturation"][parameter] / 100, value, _POINTS)
    return value + 0.5 * scale * np.linspace(-1, 1, _POINTS)


def _profiles(work: Work, name: str) -> Record:
    log.info(f"Profiling r² for {name}")
    task, record = identification(work, name), fit(work)["models"][name]
    level, best = record["mesh"]["level"], record["parameters"]
    objective, space, found = task.objective(level and min(level, _FINEST_LEVEL)), task.space, {}
    scales = dict(zip(space.names, space.scales(best), strict=True))
    for index, parameter in enumerate(space.free_names):
        line = [float(v) for v in _range(record, parameter, scales[parameter]) if space.admits(best | {parameter: v})]
        weights = [task.expansion.weights(best | {parameter: value}) for value in line]
        # Full solves at the ends, and now and then at the optimum, anchor the reduced model.
        anchors = [*weights[:1], *weights[-1:], *[task.expansion.weights(best)] * (index % 3 == 0)]
        for anchor in anchors + (weights[6:-1:6] if record["status"][parameter] == "unbounded" else []):
            objective.absorb(anchor)
        r2 = [task.data.r2(objective.energies(own)[: len(task.data.sizes)]) for own in weights]
        found[parameter] = {"values": line, "r2": r2}
    return found
