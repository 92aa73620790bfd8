"""Libraries that load when first used: they are slow to import, or part of the optional FEniCSx stack."""

from importlib import import_module
from typing import Any


class _Deferred:
    """Stands for a module, and imports it when one of its attributes is first asked for."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, attribute: str) -> Any:
        module = import_module(self._name)
        try:
            return getattr(module, attribute)
        except AttributeError:
            # A package need not import its own submodules.
            if attribute.startswith("_"):
                raise
            return import_module(f"{self._name}.{attribute}")


MPI: Any = _Deferred("mpi4py.MPI")
PIL: Any = _Deferred("PIL")
basix: Any = _Deferred("basix")
h5py: Any = _Deferred("h5py")
integrate: Any = _Deferred("scipy.integrate")
interpolate: Any = _Deferred("scipy.interpolate")
jinja2: Any = _Deferred("jinja2")
linalg: Any = _Deferred("scipy.linalg")
manifold3d: Any = _Deferred("manifold3d")
matplotlib: Any = _Deferred("matplotlib")
meshio: Any = _Deferred("meshio")
ndimage: Any = _Deferred("scipy.ndimage")
nibabel: Any = _Deferred("nibabel")
pint: Any = _Deferred("pint")
psutil: Any = _Deferred("psutil")
pynrrd: Any = _Deferred("nrrd")
threadpoolctl: Any = _Deferred("threadpoolctl")
tifffile: Any = _Deferred("tifffile")
