"""Time, memory and stated error of whole rmmfit processes on solid cells, beside their targets.

Some rows are compared with an earlier commit, with FANS (from conda-forge), or with any command that fits the sphere.

Usage: python benchmarks/solids.py [NAME ...] [--commit ae7f9e6] [--fans PATH] [--peer "COMMAND THAT FITS THE SPHERE"]
"""

import argparse
import json
import re
import shlex
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
from release import checkout
from speed import CONFIGS, HERE, Measured, measure, run

from rmmfit.mechanics.tensors import relative_gap

SOLID = "[materials.matrix]\nE = 1\nnu = 0.3\n"
SURFACES = ("gyroid", "diamond", "primitive")
SCANNED = f"{SOLID}grey = 1\n[materials.pore]\nvoid = true\ngrey = 0\n"


class Run(NamedTuple):
    """What a process took, and the result files that it wrote, by name."""

    measured: Measured
    results: dict[str, Any]

    def __str__(self) -> str:
        reference = self.results["reference"]
        mesh = reference["mesh"]
        errors = [f"{reference['discretisation_error']:.2%}"]
        for name, model in self.results.get("fit", {"models": {}})["models"].items():
            errors.append(f"{model['discretisation_error']['continuum']:.2%} for {name}")
        return f"{self.measured}, {mesh['dofs']:,} dofs, stated error {' and '.join(errors)}"

    def against(self, other: Measured, target: float) -> str:
        return f"{self.measured.seconds / other.seconds:.2f} of that (target {target})"


def solved(command: str, config: str, source: Path = HERE.parent, ranks: int = 1, **environment: str) -> Run:
    """Run a command of the rmmfit in the folder `source` on a config's text."""
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "config.toml")).write_text(config)
        arguments = [sys.executable, "-P", "-m", "rmmfit", command, "-c", str(path), "-o", folder]
        measured = measure(arguments, ranks, False, PYTHONPATH=str(source), **environment)
        return Run(measured, {file.stem: json.loads(file.read_text()) for file in Path(folder).glob("*.json")})


def beside_commit(name: str, config: str, options: argparse.Namespace) -> None:
    now = solved("reference", config)
    print(f"  {name}: {now}", flush=True)
    if options.commit:
        with checkout(options.commit) as released:
            before = solved("reference", config, released)
        print(f"    {options.commit}: {before}; now {now.against(before.measured, 0.4)}", flush=True)


def gyroid(options: argparse.Namespace) -> None:
    beside_commit("gyroid.toml", (CONFIGS / "gyroid.toml").read_text(), options)


def octet(options: argparse.Namespace) -> None:
    beside_commit("octet.toml", (CONFIGS / "octet.toml").read_text(), options)


def surfaces(options: argparse.Namespace) -> None:
    for shape, fraction in product(SURFACES, (0.1, 0.5)):
        beside_commit(f"{shape} {fraction}", f'[cell]\nshape = "{shape}"\nfraction = {fraction}\n{SOLID}', options)


def networks(_: argparse.Namespace) -> None:
    # The primitive network falls apart below a fraction of about 0.22, and the diamond's nearly does at 0.1.
    for shape, fraction in [("gyroid", 0.1), ("diamond", 0.2), ("primitive", 0.3), *product(SURFACES, [0.5])]:
        config = f'[cell]\nshape = "{shape}"\nsolid = "network"\nfraction = {fraction}\n{SOLID}'
        print(f"  {shape} {fraction}: {solved('reference', config)}", flush=True)


def ranks(_: argparse.Namespace) -> None:
    """Two separate runs side by side show how much a second core of this machine can give at all."""
    config = (CONFIGS / "gyroid.toml").read_text()

    def on_ranks(count: int) -> Run:
        return solved("reference", config, ranks=count, OMP_NUM_THREADS="1")

    for _repeat in range(3):
        one = on_ranks(1)
        two = on_ranks(2)
        with ThreadPoolExecutor(2) as pool:
            side_by_side = max(each.measured.seconds for each in pool.map(on_ranks, [1, 1]))
        speedup = one.measured.seconds / two.measured.seconds
        print(f"  one rank: {one}\n  two: {two}, {speedup:.2f} times as fast (target 1.4)")
        print(f"  two separate runs do {2 * one.measured.seconds / side_by_side:.2f} times the work of one", flush=True)


def gyroid_heights(count: int) -> np.ndarray:
    angles = (2 * np.pi * (np.arange(count) + 0.5) / count).astype(np.float32)
    x, y, z = np.meshgrid(angles, angles, angles, indexing="ij", sparse=True)
    return np.sin(x) * np.cos(y) + np.sin(y) * np.cos(z) + np.sin(z) * np.cos(x)


def random_foam(count: int) -> np.ndarray:
    """The lower half of a random periodic field, whose waves are a half to a whole cell long."""
    numbers = np.arange(-2, 3)
    lengths = np.linalg.norm(np.meshgrid(numbers, numbers, numbers), axis=0)
    amplitudes = np.random.default_rng(0).normal(size=(5, 5, 5, 2)) @ [1, 1j] * (lengths >= 1) * (lengths <= 2)
    waves = np.exp(2j * np.pi * np.outer(numbers, np.arange(count) + 0.5) / count).astype(np.complex64)
    field = np.einsum("abc,ax,by,cz->xyz", amplitudes.astype(np.complex64), waves, waves, waves, optimize=True)
    return field.real < 0


def scanned(voxels: np.ndarray, reference: str) -> Run:
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder, "cell.npy"), voxels.astype(np.uint8))
        return solved("reference", f'[cell]\nfile = "{path}"\ndrop_loose = true\n{SCANNED}[reference]\n{reference}\n')


def by_fans(program: str, voxels: np.ndarray) -> tuple[Measured, np.ndarray]:
    """What FANS takes on two ranks for the six unit strains, and its C_macro. The pores are a millionth as stiff."""
    with tempfile.TemporaryDirectory() as folder:
        scan, settings, results = (Path(folder, name) for name in ("scan.h5", "input.json", "results.h5"))
        with h5py.File(scan, "w") as file:
            file["scan/ms"] = voxels.astype(np.uint16)
        moduli = {"bulk_modulus": [1e-6 / 1.2, 1 / 1.2], "shear_modulus": [1e-6 / 2.6, 1 / 2.6]}
        content = {
            "microstructure": {"filepath": str(scan), "datasetname": "/scan/ms", "L": [1, 1, 1]},
            "problem_type": "mechanical",
            "strain_type": "small",
            "materials": [{"phases": [0, 1], "matmodel": "LinearElasticIsotropic", "material_properties": moduli}],
            "FE_type": "HEX8",
            "method": "cg",
            "error_parameters": {"measure": "L2", "type": "relative", "tolerance": 1e-3},
            "n_it": 500,
            "macroscale_loading": np.eye(6)[:, None].tolist(),
            "results": ["stress_average"],
        }
        settings.write_text(json.dumps(content))
        launcher = [str(Path(program).with_name("mpirun")), "-n", "2"]
        as_root = {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}
        measured = measure([*launcher, program, str(settings), str(results)], 1, False, **as_root)
        names: list[str] = []
        with h5py.File(results) as file:
            file.visit(names.append)
            stresses = np.array([file[name][:].ravel() for name in sorted(names) if name.endswith("stress_average")])
    # FANS has Mandel's components 11, 22, 33, √2·12, √2·13 and √2·23.
    to_voigt = np.diag([1, 1, 1, *[0.5**0.5] * 3])[[0, 1, 2, 5, 4, 3]]
    return measured, to_voigt @ (stresses + stresses.T) / 2 @ to_voigt.T


def macro_alone(options: argparse.Namespace) -> None:
    voxels = gyroid_heights(128) < -0.6
    ours = scanned(voxels, "sizes = []\ntolerance = 0.015")
    print(f"  a gyroid network of 128³ voxels: {ours}", flush=True)
    if options.fans:
        measured, macro = by_fans(options.fans, voxels)
        gap = relative_gap(np.array(ours.results["reference"]["C_macro"]), macro)
        print(f"    FANS: {measured}; rmmfit takes {ours.against(measured, 0.25)}, and differs by {gap:.2%}")


def scans(_: argparse.Namespace) -> None:
    settings = "sizes = [1, 2]\ntolerance = 0.02"
    print(f"  a gyroid sheet of 200³ voxels: {scanned(np.abs(gyroid_heights(200)) < 0.6, settings)}", flush=True)
    for count in (256, 400):
        print(f"  a foam of {count}³ voxels: {scanned(random_foam(count), settings)}", flush=True)


def walls(_: argparse.Namespace) -> None:
    for name in ("walls", "thin_walls"):
        config = f'[cell]\nfile = "{HERE / "solid_cells" / name}.stl"\n{SOLID}[reference]\nsizes = [1]\n'
        print(f"  {name}: {solved('reference', config)}", flush=True)


def _sphere_config(kind: str) -> str:
    config = (CONFIGS / "sphere.toml").read_text().replace("modes_3d.csv", str(CONFIGS / "modes_3d.csv"))
    return f"{config}\n[models.{kind}]\nkind = '{kind}'\n"


def sphere(options: argparse.Namespace) -> None:
    ours = solved("fit", _sphere_config("relaxed"))
    print(f"  fit: {ours}", flush=True)
    if options.peer:
        peer = measure(shlex.split(options.peer))
        print(f"    the peer: {peer}; rmmfit takes {ours.against(peer, 0.4)}")


def other_kinds(_: argparse.Namespace) -> None:
    relaxed = solved("fit", _sphere_config("relaxed"))
    print(f"  relaxed: {relaxed}", flush=True)
    for kind in ("eringen_isotropic", "cosserat"):
        other = solved("fit", _sphere_config(kind))
        print(f"  {kind}: {other}; {other.against(relaxed.measured, 4)}", flush=True)


def large_box(_: argparse.Namespace) -> None:
    """The second command finds the reference and the layers stored."""
    ends = "[{side = 'left', displacement = [0, 0, 0]}, {side = 'right', traction = [0, -0.01, 0]}]"
    with tempfile.TemporaryDirectory() as folder:
        for name, cells in (("the reference, the layers and a rod", [4, 1, 1]), ("40×20×10 cells", [40, 20, 10])):
            case = f"[cases.box]\ncells = {cells}\nboundary = {ends}\nmodels = []\n"
            (path := Path(folder, "config.toml")).write_text((CONFIGS / "gyroid.toml").read_text() + case)
            measured = measure([sys.executable, "-m", "rmmfit", "simulate", "-c", str(path), "-o", folder])
            print(f"  {name}: {measured}", flush=True)


def configs(_: argparse.Namespace) -> None:
    """Validate every example, and show each note on a missed tolerance."""
    for path in sorted(CONFIGS.glob("*.toml")):
        with tempfile.TemporaryDirectory() as folder:
            measured = measure([sys.executable, "-m", "rmmfit", "validate", "-c", str(path), "-o", folder])
            text = "".join(file.read_text() for file in Path(folder).glob("*.json"))
        misses = sorted(set(re.findall(r'"([^"]* the tolerance[^"]*)"', text)))
        print(f"  {path.name}: {measured}; {' '.join(misses) or 'within its tolerance'}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("--commit", "--fans", "--peer"):
        parser.add_argument(name)
    references = [gyroid, octet, surfaces, networks, ranks, macro_alone, scans, walls]
    run([*references, sphere, other_kinds, large_box, configs], parser)


if __name__ == "__main__":
    main()
