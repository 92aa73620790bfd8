"""Fields as .vtu files for ParaView."""

from pathlib import Path

import numpy as np

from rmmfit.arrays import Array
from rmmfit.deferred import meshio
from rmmfit.files.atomic import replacing
from rmmfit.results.fields import SampledFields


def _in_space(name: str, values: Array) -> Array:
    """Vectors and second-order tensors get the third dimension that ParaView's filters expect."""
    # The moment stress has the shape of Curl P or of ∇P, which need not be square, so it is only flattened.
    if name == "moment_stress":
        return values.reshape(len(values), -1)
    padded = np.pad(values, [(0, 0)] + [(0, 3 - length) for length in values.shape[1:]])
    return padded if values.ndim <= 2 else padded.reshape(len(values), 9)


def read_shape(path: Path) -> SampledFields:
    """The displacement and any material in a structure's file, which are all that a picture needs."""
    mesh = meshio.read(path)
    data = mesh.point_data
    u = data["u"] if "u" in data else data["u_real"] + 1j * data["u_imag"]
    simplices = mesh.cells[0].data
    dimension = simplices.shape[1] - 1
    fields = {"u": u[:, :dimension]}
    if "material" in mesh.point_data:
        fields["material"] = mesh.point_data["material"]
    return SampledFields(mesh.points[:, :dimension], simplices, fields)


def write_fields(path: Path, sampled: SampledFields) -> None:
    """Write sampled fields as a .vtu file, which appears only once it is whole. A complex field becomes two."""
    data: dict[str, Array] = {}
    for name, values in sampled.fields.items():
        padded = _in_space(name, values)
        data |= (
            {f"{name}_real": padded.real, f"{name}_imag": padded.imag} if np.iscomplexobj(values) else {name: padded}
        )
    with replacing(path) as partial:
        meshio.write_points_cells(
            partial,
            _in_space("", sampled.points),
            [({3: "triangle", 4: "tetra"}[sampled.simplices.shape[1]], sampled.simplices)],
            point_data=data,
            # Compressing would take longer than the solve, to save a third of the space.
            compression=None,
        )
