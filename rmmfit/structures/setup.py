"""From a case of the config to its domain and its loading, checked for supports and for a load."""

import numpy as np

from rmmfit.config.cases import Case
from rmmfit.errors import InputError
from rmmfit.formats.raw import Request
from rmmfit.mechanics.medium import Medium
from rmmfit.mechanics.polynomials import evaluate
from rmmfit.models.classical import classical
from rmmfit.runtime.parallel import Team
from rmmfit.structures.continuum import Structure
from rmmfit.structures.domain import CellDomain, Domain, DrawnDomain, read_domain
from rmmfit.structures.layout import Layout
from rmmfit.structures.loading import Loading

# A force that is smaller than this share of its polynomial's terms comes from rounding.
_ROUNDING = 1e-13


def prepare(
    case: Case, medium: Medium, size: float, tolerance: float, team: Team, ignore: tuple[str, ...] = ()
) -> tuple[Domain, Loading]:
    """The domain and the loading of a case, for cells of the physical width `size`. Both are in cell widths.

    `tolerance` guides the meshing of a domain's script, and `ignore` names what plays no part in its file. A static
    case's loading comes with the rigid motion taken out of its displacements.
    """
    loading = Loading.of(case, size)
    names = list(loading.fixed_axes)
    domain: Domain
    if path := case.file:
        mesh, notes = team.once(lambda: read_domain(Request(path, tolerance, ignore=ignore), names, size))
        domain = DrawnDomain(mesh, medium.lattice, np.divide(case.origin, size), notes=notes)
    else:
        layout = Layout(case.cells or (), medium.lattice, case.remove)
        layout.check(names)
        domain = CellDomain(layout, is_classical=True)

    # Setting the case up for C_macro checks its conditions.
    macro_terms, _ = classical(medium.macro, medium.lattice)
    if case.frequencies:
        # A shaken structure needs no support, and a rigid motion of its side is what drives it.
        Structure(macro_terms, domain.meshed(0), loading, is_static=False)
        return domain, loading
    structure = Structure(macro_terms, domain.meshed(domain.first_level), loading)
    loading = loading.without_rigid_motion(structure.points_on)
    if loading.has_only_tractions and not _is_loaded(structure, loading):
        cause = "Nothing loads the structure"
        if loading.tractions:
            cause += ", since each traction is zero on its side"
        raise InputError(f"{cause}. Add a traction, a body force or a displacement that strains it.")
    return domain, loading


def _is_loaded(structure: Structure, loading: Loading) -> bool:
    """Whether the tractions give any force beyond the rounding of their polynomials' terms."""
    if not loading.tractions:
        return False
    without_cancelling = [
        evaluate(np.abs(condition.traction), np.abs(structure.points_on(condition.name))).max()
        for condition in loading.tractions
    ]
    return bool(np.abs(structure.loads).max() > _ROUNDING * max(without_cancelling))
