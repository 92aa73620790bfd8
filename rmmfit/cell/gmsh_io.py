"""gmsh: sessions, reading .geo and .msh files, and writing .msh."""

import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from rmmfit.arrays import Array
from rmmfit.cell.companions import companions
from rmmfit.cell.elements import THREE_DIMENSIONAL, Group, Patch, RawMesh
from rmmfit.cell.triangulation import Triangulation
from rmmfit.errors import ComputationError, InputError
from rmmfit.files.atomic import replacing
from rmmfit.files.text import read_bytes, read_text
from rmmfit.runtime.stack import GMSH_LIBRARIES

_TRIANGLE6 = 9
_NODES_OF_TYPE = {2: 3, _TRIANGLE6: 6, 3: 4, 16: 8, 10: 9}


def load_gmsh() -> Any:
    try:
        import gmsh
    except OSError as error:
        raise ComputationError(
            f"gmsh cannot load a system library ({error}). On Debian and Ubuntu: apt-get install {GMSH_LIBRARIES}"
        ) from None
    return gmsh


@contextmanager
def session() -> Iterator[Any]:
    """A quiet gmsh that ignores the user's own settings. Its errors become input errors."""
    gmsh = load_gmsh()
    if gmsh.isInitialized():
        raise ComputationError("gmsh is in use in this process. Call gmsh.finalize() before rmmfit.")
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.option.setNumber("General.NumThreads", 1)
        yield gmsh
    except Exception as error:
        if type(error) is not Exception:
            raise
        reason = re.sub(r"'/[^']*/", "'", str(error).strip())
        raise InputError(f"gmsh stopped: {reason}. Open the geometry in gmsh and mend it.") from None
    finally:
        gmsh.finalize()


def mesh_surfaces(gmsh: Any, tolerance: float) -> None:
    """Second-order elements, with enough of them along curves that the geometry's error is negligible."""
    gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", round(32 * max(1e-3 / tolerance, 1) ** 0.25))
    gmsh.option.setNumber("Mesh.ElementOrder", 2)
    gmsh.option.setNumber("Mesh.SecondOrderLinear", 0)
    gmsh.model.mesh.generate(2)


def extract(gmsh: Any) -> RawMesh:
    """The mesh of the current model, with its nodes numbered from 0 whatever their tags."""
    model = gmsh.model
    if len(model.mesh.getElementTypes(3)):
        raise InputError(THREE_DIMENSIONAL)
    tags, coordinates, _ = model.mesh.getNodes()
    order = np.argsort(tags)

    def numbered(node_tags: Array) -> Array:
        return order[np.searchsorted(tags, node_tags, sorter=order)]

    def groups(dimension: int, entity: int) -> tuple[Group, ...]:
        found = sorted({abs(int(tag)) for tag in model.getPhysicalGroupsForEntity(dimension, entity)} - {0})
        return tuple(Group(model.getPhysicalName(dimension, tag), tag) for tag in found)

    patches = []
    for _, surface in model.getEntities(2):
        for kind, _, nodes in zip(*model.mesh.getElements(2, surface), strict=True):
            if kind not in _NODES_OF_TYPE:
                name = model.mesh.getElementProperties(kind)[0]
                raise InputError(f"Elements of type '{name}' are not supported. Use first or second order.")
            patches.append(Patch(numbered(nodes).reshape(-1, _NODES_OF_TYPE[kind]), groups(2, surface)))
    lines: dict[str, list[Array]] = {}
    for _, curve in model.getEntities(1):
        for group in groups(1, curve):
            for _, elements, nodes in zip(*model.mesh.getElements(1, curve), strict=True):
                pairs = numbered(nodes).reshape(len(elements), -1)[:, :2]
                lines.setdefault(group.name or str(group.tag), []).append(pairs)
    return RawMesh(coordinates.reshape(-1, 3), patches, {name: np.concatenate(p) for name, p in lines.items()})


def read_gmsh(path: Path, tolerance: float) -> RawMesh:
    is_script = path.suffix.lower() == ".geo"
    content = read_bytes(path)
    is_binary = not is_script and re.match(rb"\$MeshFormat\s+[\d.]+ 1 ", content)
    plain = content if is_binary else read_text(path).encode() + b"\n"
    # gmsh runs whatever it does not recognise as a script.
    if not is_script and not plain.lstrip().startswith((b"$MeshFormat", b"$Comments")):
        raise InputError("This is not a gmsh mesh: it does not begin with $MeshFormat. Export it again.")
    with session() as gmsh, tempfile.TemporaryDirectory() as folder:
        # gmsh reads neither byte-order marks nor UTF-16, and drops a last line that has no end. A script that
        # includes others must stay where it is.
        if not is_binary and not companions(path):
            (path := Path(folder, path.name.lower())).write_bytes(plain if is_script else plain.lstrip())
        gmsh.open(str(path))
        if is_script:
            if gmsh.model.getEntities(3):
                raise InputError(THREE_DIMENSIONAL)
            mesh_surfaces(gmsh, tolerance)
        return extract(gmsh)


def write_msh(path: Path, mesh: Triangulation, names: list[str]) -> None:
    """Six-node triangles, in one physical surface per material."""
    nodes = np.concatenate([mesh.points, mesh.edge_midsides])
    elements = 1 + np.concatenate([mesh.triangles, len(mesh.points) + mesh.triangle_edges[:, [2, 0, 1]]], axis=1)
    with session() as gmsh, replacing(path) as partial:
        surfaces = {phase: gmsh.model.addDiscreteEntity(2) for phase in np.unique(mesh.phases)}
        in_space = np.pad(nodes, ((0, 0), (0, 1))).ravel()
        gmsh.model.mesh.addNodes(2, min(surfaces.values()), 1 + np.arange(len(nodes)), in_space)
        for phase, surface in surfaces.items():
            chosen = np.flatnonzero(mesh.phases == phase)
            gmsh.model.mesh.addElementsByType(surface, _TRIANGLE6, 1 + chosen, elements[chosen].ravel())
            gmsh.model.addPhysicalGroup(2, [surface], name=names[phase].replace('"', "'"))
        gmsh.write(str(partial))
        # gmsh does not notice a full disk.
        if not partial.read_bytes().rstrip().endswith(b"$EndElements"):
            raise OSError("the file was cut short")
