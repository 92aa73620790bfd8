"""Writing a result file, with the config and the versions that made it."""

from rmmfit.arrays import Record
from rmmfit.pipeline.mesh import constituents, unit_cell
from rmmfit.pipeline.work import Work
from rmmfit.runtime.stack import versions


def publish[T](work: Work, name: str, key: str, result: T) -> T:
    """Write NAME.json for a result whose inputs have the fingerprint `key`, and return the result."""
    config = recorded_config(work)
    work.published[name] = work.store.publish(name, key, result, config, versions, dimension=work.config.dimension)
    return result


def recorded_config(work: Work) -> Record:
    """The config with its defaults, and with what the cell's file has decided."""
    is_oblique = not work.config.reference.file and unit_cell(work).oblique is not None
    return work.config.resolved(constituents(work).plane, is_oblique)
