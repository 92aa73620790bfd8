"""The tutorial's commands, run as they stand, give the numbers that it quotes."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
from support import ROOT, environment

import rmmfit

PLANE, SOLID = (ROOT / "docs/tutorial.md").read_text().split("## 5.")


def run_commands(page, folder):
    script = f'rmmfit() {{ {shlex.quote(sys.executable)} -m rmmfit "$@"; }}\n'
    script += "".join(re.findall(r"```sh\n(.*?)```", page, re.DOTALL))
    variables = environment(PATH=f"{Path(sys.executable).parent}:{os.environ['PATH']}")
    ended = subprocess.run(["bash", "-ec", script], cwd=folder, env=variables, capture_output=True, text=True)
    assert (ended.returncode, ended.stderr) == (0, "")
    assert all((folder / path).exists() for path in re.findall(r"`(results/\S+?)`", page))
    return ended.stdout


@pytest.mark.slow
def test_the_bracket_on_a_rough_gyroid(tmp_path):
    """As they stand, these commands take minutes. Solid layers have a test of their own."""
    rough = "[simulate]\nfaces = false\n[reference]\nsizes = [1]\ntolerance = 0.1\n[cases.bracket]\nresolve = false"
    printed = run_commands(SOLID.replace("[cases.bracket]", rough), tmp_path)
    bracket = rmmfit.load_results(tmp_path / "results/gyroid")["simulation"]["cases"]["bracket"]
    assert float(printed.split()[-1]) == pytest.approx(bracket["energy"]["macro"], rel=0.01)
    assert bracket["reactions"]["macro"]["bottom"] == pytest.approx([0, 0.1, 0], abs=1e-8) and "Fitting" not in printed


@pytest.mark.slow
@pytest.mark.long
def test_the_tutorial(tmp_path):
    page = PLANE
    assert run_commands(page, tmp_path).count("Fitting relaxed") == 1

    results = rmmfit.load_results(tmp_path / "results/image")
    model = results["fit"]["models"]["relaxed"]
    beam = results["simulation"]["cases"]["beam"]
    rows = re.findall(r"^\| `(\w+)` \| ([\d.]+) \|(.*)\|$", page, re.MULTILINE)
    assert len(rows) == 8 and beam["recommended"] == "macro_with_faces"
    for name, value, rest in rows:
        assert (model["parameters"] | beam["max_displacement"])[name] == pytest.approx(float(value), rel=5e-3)
        if name in model["status"]:
            assert model["status"][name] in rest
        elif name != "resolved":
            assert 100 * beam["error"][name] == pytest.approx(float(rest.strip(" %")), abs=0.5)
    validation = results["validation"]
    errors = [
        continuum["mean_error"][n] for continuum in (validation["models"]["relaxed"], validation["macro"]) for n in "16"
    ]
    quoted = re.findall(r"(\d+) %", page[page.index("## 3.") : page.index("## 4.")])
    assert [f"{100 * error:.0f}" for error in errors] == quoted
