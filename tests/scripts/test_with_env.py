"""scripts/with-env, with stand-ins for Python, conda and apt that install nothing."""

import shutil
import subprocess

import pytest
from support import ROOT

# Like venv, it leaves an environment's Python in place. `python name` tells which one it is.
PYTHON = """#!/usr/bin/env bash
case "$*" in
    name) echo {name} ;;
    *"find_spec('dolfinx')"*) {has_dolfinx} ;;
    "-m venv "*) mkdir -p "$3/bin"; [ -e "$3/bin/python" ] || cp "$0" "$3/bin/python" ;;
    "-m pip "*) echo "{name} $*" >>{folder}/calls; [ {name} != broken ] ;;
    *sysconfig* | *getsitepackages* | *sys.prefix*) echo {folder} ;;
esac
"""
CONDA = """#!/usr/bin/env bash
echo "{tool} $*" >>{folder}/calls
mkdir -p "$5/bin" && {works} && cp {folder}/conda/python3 "$5/bin/python"
"""
UTILITIES = "bash env cat chmod cksum cp dirname basename find head id ln ls mkdir readlink rm sed sort touch true"


class Machine:
    """A PATH with nothing but the shell's utilities and what a test puts there."""

    def __init__(self, folder):
        self.folder = folder
        (folder / "Python.h").touch()
        (folder / "calls").touch()
        self.add("uname", "#!/usr/bin/env bash\necho Linux x86_64\n")
        self.add("sudo", '#!/usr/bin/env bash\nshift\nexec "$@"\n')
        for name in UTILITIES.split():
            (folder / "bin" / name).symlink_to(shutil.which(name))
        # The script names the system's Python by its path, so a copy gets a stand-in for that.
        script = (ROOT / "scripts/with-env").read_text().replace("/usr/bin/python3", str(folder / "system/python3"))
        shutil.copytree(ROOT / "scripts", folder / "clone/scripts")
        shutil.copy(ROOT / "pyproject.toml", folder / "clone")
        (folder / "clone/scripts/with-env").write_text(script)

    def add(self, name, text, place="bin"):
        path = self.folder / place / name
        path.parent.mkdir(exist_ok=True)
        path.write_text(text)
        path.chmod(0o755)
        return path

    def python(self, name, has_dolfinx=True, place=None):
        text = PYTHON.format(name=name, has_dolfinx=str(has_dolfinx).lower(), folder=self.folder)
        return self.add("python3", text, place or name)

    def conda(self, tool="micromamba", works=True, python="conda"):
        self.python(python, place="conda")
        self.add(tool, CONDA.format(tool=tool, works=str(works).lower(), folder=self.folder))

    def apt(self, version, works=True):
        self.python("system", place="debian")
        self.add("apt-cache", f"#!/usr/bin/env bash\necho '  Candidate: {version}'\n")
        install = f"{str(works).lower()} && cp -r {self.folder}/debian {self.folder}/system"
        self.add("apt-get", f'#!/usr/bin/env bash\n[ "$1" != install ] || {{ {install}; }}\n')

    def run(self, python, is_chosen=False, **more):
        variables = {"PATH": f"{python.parent}:{self.folder}/bin", "CC": "true", "RMMFIT_ENV": self.folder / "env"}
        variables |= {"RMMFIT_PYTHON": python if is_chosen else ""} | more
        arguments = [self.folder / "clone/scripts/with-env", "python", "name"]
        return subprocess.run(arguments, env=variables, capture_output=True, text=True)

    @property
    def calls(self):
        return (self.folder / "calls").read_text()


@pytest.fixture
def machine(tmp_path):
    return Machine(tmp_path)


def test_a_dolfinx_that_is_there_comes_first(machine):
    machine.conda()
    machine.apt("1:0.9.0-6")
    assert machine.run(machine.python("mine")).stdout == "mine\n"
    assert "fenics" not in machine.calls


@pytest.mark.parametrize("tool", ["micromamba", "mamba", "conda"])
def test_conda_forge_comes_next_and_no_other_channel(machine, tool):
    machine.conda(tool)
    machine.apt("1:0.9.0-6")
    plain = machine.python("plain", has_dolfinx=False)
    result = machine.run(plain)
    assert result.stdout == "conda\n" and "third party" not in result.stderr
    assert "--override-channels --channel conda-forge" in machine.calls and "fenicsx" not in machine.calls
    assert machine.run(plain).stderr == ""


@pytest.mark.parametrize(
    ("version", "expected"),
    [("1:0.9.0-6", "system"), ("1:0.10.0.post5-1", "system"), ("1:0.5.2-2+b1", "plain"), ("(none)", "plain")],
)
def test_the_systems_is_taken_from_release_0_9(machine, version, expected):
    machine.apt(version)
    assert machine.run(machine.python("plain", has_dolfinx=False)).stdout == f"{expected}\n"


@pytest.mark.parametrize("conda", [{"works": False}, {"python": "broken"}], ids=["conda fails", "its pip fails"])
@pytest.mark.parametrize("apt_works", [True, False])
def test_a_source_that_fails_leads_to_the_next_and_the_wheel_is_named(machine, conda, apt_works):
    machine.conda(**conda)
    machine.apt("1:0.9.0-6", apt_works)
    result = machine.run(machine.python("plain", has_dolfinx=False))
    assert result.stdout == ("system\n" if apt_works else "plain\n") and "'conda' of FEniCSx failed" in result.stderr
    assert ("third party's alpha wheel" in result.stderr) == ("[fenicsx" in machine.calls) == (not apt_works)
    assert not (machine.folder / "env/conda-forge").exists()


@pytest.mark.parametrize("has_conda", [True, False])
def test_calculix_is_installed_or_else_asked_for(machine, has_conda):
    if has_conda:
        machine.conda()
    result = machine.run(machine.python("mine"))
    assert result.stdout == "mine\n"
    assert (
        ("--channel conda-forge calculix" in machine.calls)
        == has_conda
        == (machine.folder / "env/bin/ccx").is_symlink()
    )
    assert ("apt-get install calculix-ccx" in result.stderr) != has_conda


def test_a_source_or_a_python_can_be_asked_for(machine):
    machine.conda()
    plain = machine.python("plain", has_dolfinx=False)
    assert machine.run(plain).stdout == "conda\n"
    assert machine.run(plain, RMMFIT_FENICSX="wheel").stdout == "plain\n"
    assert machine.run(machine.python("other", has_dolfinx=False), is_chosen=True).stdout == "other\n"
    assert "Choose from" in machine.run(plain, RMMFIT_FENICSX="spack").stderr


@pytest.mark.parametrize("is_chosen", [True, False])
def test_a_second_try_takes_the_new_python(machine, is_chosen):
    assert machine.run(machine.python("broken"), is_chosen).returncode == 1
    assert machine.run(machine.python("sound"), is_chosen).stdout == "sound\n"


def test_a_finished_environment_changes_only_on_request(machine):
    first, second = machine.python("first"), machine.python("second")
    machine.run(first, is_chosen=True)
    for result in (machine.run(first, is_chosen=True), machine.run(second)):
        assert (result.stdout, result.stderr) == ("first\n", "")
    assert machine.run(second, is_chosen=True).stdout == "second\n"


def test_a_folder_with_the_users_files_is_never_emptied(machine, tmp_path):
    thesis = tmp_path / "env" / "thesis.tex"
    thesis.parent.mkdir()
    thesis.touch()
    assert machine.run(machine.python("first"), is_chosen=True).stdout == "first\n"
    result = machine.run(machine.python("second"), is_chosen=True)
    assert result.returncode == 1 and "RMMFIT_ENV" in result.stderr and thesis.exists()
