"""What the fit and the simulation share about a case: its domain, its loading and its resolved response."""

import logging
from pathlib import Path

from rmmfit.files.store import fingerprint
from rmmfit.formats.table import companions
from rmmfit.geometry.plane.triangulation import Triangulation
from rmmfit.pipeline.mesh import constituents
from rmmfit.pipeline.reference import (
    converged,
    energies_key,
    medium,
    microstructure,
    reference,
    require_specimens,
)
from rmmfit.pipeline.work import Work, stage, within
from rmmfit.report.vtk import write_fields
from rmmfit.results.fields import SampledFields
from rmmfit.results.simulation import Response
from rmmfit.structures.domain import CellDomain, Domain
from rmmfit.structures.loading import Loading
from rmmfit.structures.resolved.plane import PlaneResolver
from rmmfit.structures.resolved.resolver import Plan, Resolver
from rmmfit.structures.resolved.solid import SolidResolver
from rmmfit.structures.setup import prepare

log = logging.getLogger(__name__)


@stage
def case_key(work: Work, name: str) -> str:
    """The fingerprint of all that a case's resolved response depends on."""
    case = work.config.cases[name]
    return fingerprint(energies_key(work), case.inputs(), companions(case.file), constituents(work).densities)


@stage
def prepared(work: Work, name: str) -> tuple[Domain, Loading]:
    """A case's domain and loading, in cell widths. A faulty case is refused here."""
    config = work.config
    require_specimens(work)
    homogenised = medium(work)
    size = reference(work).size
    with within(f"cases.{name}"):
        return prepare(config.cases[name], homogenised, size, config.reference.tolerance, work.team, config.cell.ignore)


def stored_fields(work: Work, key: str) -> Path:
    """Where the fields of the solve with this fingerprint are kept."""
    return work.folder / ".cache" / f"fields-{key}.vtu"


@stage
def resolver(work: Work) -> Resolver:
    """What resolves the structures of the converged cell."""
    cell = converged(work)
    if isinstance(cell.mesh, Triangulation):
        return PlaneResolver(microstructure(work, cell.mesh), cell.degree, work.config.reference.path)
    return SolidResolver(microstructure(work, cell.mesh), cell, work.config.reference.tolerance)


def plane_resolver(work: Work) -> PlaneResolver:
    """The resolver of a cell that is known to be plane, as it is for waves."""
    plane = resolver(work)
    assert isinstance(plane, PlaneResolver)
    return plane


@stage
def plan_to_resolve(work: Work, name: str) -> Plan:
    """How a static case is resolved, or why it is not."""
    case = work.config.cases[name]
    domain, loading = prepared(work, name)
    if case.resolve is False:
        return Plan(obstacle="resolve = false")
    if not isinstance(domain, CellDomain) or work.config.reference.file:
        return Plan(obstacle="only a structure of whole, meshed cells can be resolved")
    is_fitted = any(name in model.cases for model in work.config.models.values())
    # A fit cannot do without the resolved energy, whatever that costs.
    insists = case.resolve or is_fitted
    with within(f"cases.{name}"):
        return resolver(work).plan(domain.layout, loading, insists, work.team)


@stage
def resolved_case(work: Work, name: str) -> Response:
    """A static case's resolved response, in cell widths. Its fields are stored beside it, in physical units.

    The case's plan must have no obstacle.
    """
    domain, loading = prepared(work, name)
    assert isinstance(domain, CellDomain)
    layout = domain.layout
    key = case_key(work, name)
    plan = plan_to_resolve(work, name)

    def write(sampled: SampledFields | None) -> None:
        assert sampled is not None
        write_fields(stored_fields(work, key), sampled.scaled(reference(work).size))

    def compute() -> Response:
        log.info(f"Case {name}: resolving {layout.count:,} cells")
        response, sampled = resolver(work).respond(layout, loading, plan, work.team)
        work.team.once(lambda: write(sampled))
        return response

    with within(f"cases.{name}"):
        return work.store.cached("resolved", key, Response, compute, side_file=stored_fields(work, key))
