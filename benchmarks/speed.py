"""Time and memory of whole rmmfit processes, each in an empty output folder and with a warm form cache.

Usage: python benchmarks/speed.py [NAME ...] [--peer-python PYTHON_WITH_NGSOLVE]
"""

import argparse
import contextlib
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil
from PIL import Image
from structure_cases import beams, case

HERE = Path(__file__).parent
CONFIGS = HERE.parent / "configs"
SWISS_CROSS = (CONFIGS / "swiss_cross.toml").read_text().split("[modes]")[0]


@dataclass(frozen=True)
class Measured:
    seconds: float
    peaks: list[float]

    def __str__(self) -> str:
        return f"{self.seconds:6.2f} s, {' + '.join(f'{peak / 1e6:.0f}' for peak in self.peaks)} MB"


def measure(command: list[str], ranks: int = 1, mpirun: bool = False, **environment: str) -> Measured:
    """Wall time, and the peak resident memory of each rank, or of the process and the helper that draws for it."""
    start = time.perf_counter()
    peaks = {}
    # The seconds after which to look for child processes, the earliest last.
    looks = [2.0, 1.0]
    launcher = ["mpirun", "-n", str(ranks)] if ranks > 1 or mpirun else []
    process = psutil.Popen(launcher + command, stdout=subprocess.DEVNULL, env=os.environ | environment)
    members = [process]
    while process.poll() is None:
        with contextlib.suppress(psutil.Error, OSError, IndexError):
            if looks and time.perf_counter() - start > looks[-1]:
                members = [process, *process.children(recursive=True)]
                looks.pop()
            for member in members:
                status = Path(f"/proc/{member.pid}/status").read_text()
                peaks[member.pid] = 1024.0 * int(status.split("VmHWM:")[1].split()[0])
        # Looking often would take time from a rank on a full machine, so long runs are looked at seldom.
        time.sleep(min(0.01 * (time.perf_counter() - start), 0.1))
    if process.returncode:
        sys.exit(f"{' '.join(command)} failed")
    return Measured(time.perf_counter() - start, sorted(peaks.values(), reverse=True)[: ranks if launcher else 2])


def rmmfit(name: str, config: Path | str, ranks: int = 1, show: str = "", **environment: str) -> Measured:
    """Run a command on a config, given as a file or as text."""
    with tempfile.TemporaryDirectory() as folder:
        if isinstance(config, str):
            text = config
            config = Path(folder, "config.toml")
            config.write_text(text)
        measured = measure(
            [sys.executable, "-m", "rmmfit", name, "-c", str(config), "-o", folder], ranks, False, **environment
        )
        if show:
            record = json.loads(Path(folder, "reference.json").read_text())
            print(f"  {show}: {record['mesh']}, estimated error {record['discretisation_error']:.1e}")
        return measured


def median(runs: list[Measured]) -> Measured:
    return Measured(statistics.median(run.seconds for run in runs), max(run.peaks for run in runs))


def sizes(*numbers: int, path: str = "auto") -> str:
    return f'{SWISS_CROSS}[modes]\ncount = 40\n[reference]\nsizes = {list(numbers)}\npath = "{path}"\n'


def peer(options: argparse.Namespace) -> None:
    config = CONFIGS / "swiss_cross.toml"
    script = [options.peer_python, str(options.peer_script), str(CONFIGS / "modes40.csv")]
    pairs = [(rmmfit("fit", config), measure(script)) for _ in range(6)][1:]
    ours, theirs = (median(list(runs)) for runs in zip(*pairs, strict=True))
    print(f"  rmmfit fit {ours}\n  NGSolve    {theirs}\n  ratio {ours.seconds / theirs.seconds:.2f}")
    with tempfile.TemporaryDirectory() as cache:
        print(f"  cold cache {rmmfit('fit', config, RMMFIT_CACHE=cache)}")


def paths(_: argparse.Namespace) -> None:
    condensed, whole = (rmmfit("reference", sizes(1, 2, 3, 4, 5, 6, path=path)) for path in ("condensed", "whole"))
    print(f"  condensed {condensed}\n  whole     {whole}\n  ratio {whole.seconds / condensed.seconds:.1f}")


def growth(_: argparse.Namespace) -> None:
    for size in (3, 10, 20):
        print(f"  {size**2:3} cells: {rmmfit('reference', sizes(size))}")


def million(_: argparse.Namespace) -> None:
    for ranks in (1, 2):
        print(f"  7×7 cells, {ranks} ranks: {rmmfit('reference', sizes(7, path='whole'), ranks, show='one cell')}")


def sweep(_: argparse.Namespace) -> None:
    one, two = (rmmfit("sweep", CONFIGS / "sweep.toml", ranks) for ranks in (1, 2))
    print(f"  1 rank  {one}\n  2 ranks {two}\n  ratio {one.seconds / two.seconds:.2f}")


def image(_: argparse.Namespace) -> None:
    x, y = np.meshgrid(*[(np.arange(256) + 0.5) / 256 - 0.5] * 2)
    pictures = {
        "clover": np.hypot(x, y) > 0.33 + 0.08 * np.cos(4 * np.arctan2(y, x)),
        "noise": np.random.default_rng(0).random(x.shape) > 0.5,
    }
    config = (CONFIGS / "image.toml").read_text().replace("void = true", "E = 7\nnu = 0.33")
    with tempfile.TemporaryDirectory() as folder:
        for name, pixels in pictures.items():
            Image.fromarray(pixels).save(path := Path(folder, f"{name}.png"))
            print(f"  256×256 pixels: {rmmfit('fit', config.replace('../meshes/cross.png', str(path)), show=name)}")


def structures(_: argparse.Namespace) -> None:
    tables = "".join(f"{name} = {inline(case)}\n" for name, case in beams().items())
    for ranks in (1, 2):
        measured = rmmfit("simulate", f"{SWISS_CROSS}[reference]\ntolerance = 5e-3\n[cases]\n{tables}", ranks)
        print(f"  29 beams, {ranks} ranks: {measured}")
    plate = inline(case((100, 20), right={"traction": [0, -0.01]}) | {"resolve": True})
    print(f"  100×20 cells: {rmmfit('simulate', f'{SWISS_CROSS}[cases]\nplate = {plate}')}")


def inline(table: dict[str, object]) -> str:
    """As TOML, for tables whose texts have no colon."""
    return json.dumps(table).replace(":", " =")


def run(benchmarks: list[Callable[[argparse.Namespace], None]], parser: argparse.ArgumentParser) -> None:
    by_name = {benchmark.__name__: benchmark for benchmark in benchmarks}
    parser.add_argument("names", nargs="*", choices=list(by_name), help="by default, all")
    options = parser.parse_args()
    for name in options.names or by_name:
        print(name, flush=True)
        by_name[name](options)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peer-python", default=sys.executable)
    parser.add_argument("--peer-script", default=HERE / "peer_ngsolve.py")
    run([peer, paths, growth, million, sweep, image, structures], parser)


if __name__ == "__main__":
    main()
