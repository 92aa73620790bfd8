"""Whole commands beside those of an earlier commit, in turn, at default accuracy and with warm form caches.

Usage: python benchmarks/release.py [NAME ...] [--commit ae7f9e6] [--repeats 3]
"""

import argparse
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from speed import CONFIGS, HERE, Measured, measure, median

WORK = {
    "run": ("run", CONFIGS / "swiss_cross.toml"),
    "fit": ("fit", CONFIGS / "swiss_cross.toml"),
    "eringen_cubic": ("fit", CONFIGS / "eringen_cubic.toml"),
    "paper": ("fit", CONFIGS / "paper.toml"),
} | {path.stem: ("validate", path) for path in sorted((HERE / "cells").glob("*.toml"))}


@contextmanager
def checkout(commit: str) -> Iterator[Path]:
    """A folder with the files of a commit. Its Python files and those of this checkout are compiled."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(["git", "-C", HERE.parent, "archive", commit], capture_output=True, check=True)
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        subprocess.run([sys.executable, "-m", "compileall", "-q", folder, HERE.parent / "rmmfit"], check=True)
        yield Path(folder)


def timed(source: Path, ranks: int, mpirun: bool, command: str, config: Path) -> Measured:
    """Run again for as long as forms are compiled."""
    while True:
        with tempfile.TemporaryDirectory() as folder:
            arguments = [sys.executable, "-P", "-m", "rmmfit", command, "-c", str(config), "-o", folder]
            measured = measure(arguments, ranks, mpirun, PYTHONPATH=str(source))
            if "Compiling a form" not in Path(folder, "rmmfit.log").read_text():
                return measured


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", choices=list(WORK), help="by default, all")
    parser.add_argument("--commit", default="ae7f9e6")
    parser.add_argument("--repeats", type=int, default=3, help="of work that takes under 15 s")
    options = parser.parse_args()
    with checkout(options.commit) as released:
        print("| work | released | now | ratio | mpirun -n 1 | mpirun -n 2 |\n|---|---|---|---|---|---|")
        for name in options.names or WORK:
            rows: list[list[Measured]] = []
            while not rows or (len(rows) < options.repeats and rows[0][0].seconds < 15):
                runs = [
                    (released, 1, False),
                    (HERE.parent, 1, False),
                    (HERE.parent, 1, True),
                    (HERE.parent, 2, True),
                ]
                rows.append([timed(*run, *WORK[name]) for run in runs])
            before, now, one, two = (median(list(column)) for column in zip(*rows, strict=True))
            print(f"| {name} | {before} | {now} | {now.seconds / before.seconds:.2f} | {one} | {two} |", flush=True)


if __name__ == "__main__":
    main()
