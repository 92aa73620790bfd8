"""Salome's MED files, which are HDF5. meshio reads them, from a copy without the parts on which it would fail."""

import tempfile
from importlib import import_module
from pathlib import Path
from typing import Any

from rmmfit.deferred import h5py, meshio
from rmmfit.errors import InputError
from rmmfit.files.text import read_bytes
from rmmfit.formats.ledger import ANYTHING, Ledger, Vocabulary
from rmmfit.formats.meshio_files import complete_meshio, from_meshio
from rmmfit.formats.node_orders import MED
from rmmfit.formats.raw import RawMesh, Request
from rmmfit.formats.reading import refusing

_DAMAGED = "The file is damaged, or holds no unstructured mesh in the MED format. Export it again."
_MORE_TYPES = {"QU9": "quad9", "P18": "wedge18", "H27": "hexahedron27"}
# The top groups of the file. Those that are used hold the meshes, the families, the fields and the fields' subsets.
_PARTS = Vocabulary("group", used="ENS_MAA|FAS|CHA|PROFILS", harmless="INFOS_GENERALES|GAUSS|EQS", risky="STRUCT")


def read(request: Request, ledger: Ledger) -> RawMesh:
    """The mesh of a MED file, with its groups of elements."""
    complete_meshio()
    element_types = import_module("meshio.med._med").med_to_meshio_type
    element_types.update(_MORE_TYPES)
    with refusing(_DAMAGED), tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "cell.med")
        copy.write_bytes(read_bytes(request.path))
        with h5py.File(copy, "r+", locking=False) as file:
            _check(file, list(element_types), ledger)
            _drop_nameless_families(file)
        mesh = meshio.med.read(str(copy))
        # An element's tag is the number of its family, which stands for a set of named groups.
        return from_meshio(mesh, MED, request.field, ledger, lambda family: list(mesh.cell_tags.get(family, [])))


def _check(file: Any, element_types: list[str], ledger: Ledger) -> None:
    """Account for the parts of an open MED file, and refuse those that meshio would drop.

    `element_types` are MED's names of the types that meshio reads. Any other that the user has chosen to ignore is
    deleted from the file.
    """
    ledger.enter_all(_PARTS, file)
    meshes = file["ENS_MAA"]
    if len(meshes) != 1:
        raise InputError(f"The file holds {len(meshes)} meshes: {', '.join(meshes)}. Export the cell's alone.")
    (mesh,) = meshes.values()
    if mesh.attrs.get("REP", 0) != 0:
        raise InputError("The nodes are in cylindrical or spherical coordinates. Export them in Cartesian ones.")
    known = Vocabulary(
        "element type",
        used="|".join(element_types),
        risky=ANYTHING,
        cure="Mesh the cell with plane or solid elements of first or second order alone.",
    )
    # The group MAI has the elements by type. It stands in the mesh itself, or in each of its time steps.
    for step in [mesh] if "MAI" in mesh else mesh.values():
        for element_type in list(step["MAI"]):
            ledger.enter(known, element_type)
            if element_type not in element_types:
                del step["MAI"][element_type]


def _drop_nameless_families(file: Any) -> None:
    """Delete the families that are in no group, since they lack the list of names which meshio expects.

    A family is MED's number for a combination of groups. The elements of a deleted one keep that number.
    """
    nameless = []

    def collect(name: str, entry: Any) -> None:
        if Path(name).parent.name in ("ELEME", "NOEUD") and "GRO" not in entry:
            nameless.append(name)

    file.visititems(collect)
    for name in nameless:
        del file[name]
