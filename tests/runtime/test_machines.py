"""What rmmfit makes of launchers, control groups, bound ranks and compilers."""

import math
import os
import sys
from types import SimpleNamespace

import dolfinx
import pytest
from support import python

import rmmfit
from rmmfit.fem import compiler, jit
from rmmfit.runtime import cgroups, isolation, launcher, node, resources
from rmmfit.runtime.parallel import Team

JOB = "SLURM_JOB_ID=7 SLURM_NTASKS=8"
STEP = f"{JOB} SLURM_STEP_ID=0 SLURM_STEP_NUM_TASKS=4 SLURM_STEP_TASKS_PER_NODE=2(x2)"
V2 = "30 23 0:26 {root} {folder} rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate"
V1 = "36 32 0:33 {root} {folder} rw - cgroup cgroup rw,cpu,memory"


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        pytest.param("", (False, 0, 1, None), id="serial"),
        pytest.param(f"{JOB} SLURM_PROCID=0", (False, 0, 1, None), id="batch script"),
        pytest.param(f"{STEP} SLURM_STEP_ID=4294967290 SLURM_PROCID=0", (False, 0, 1, None), id="salloc"),
        pytest.param(f"{STEP} SLURM_STEP_NUM_TASKS=1 SLURM_PROCID=0", (False, 0, 1, None), id="srun -n 1"),
        pytest.param(f"{STEP} SLURM_PROCID=0 SLURM_PTY_PORT=4000", (True, 0, 1, None), id="srun --pty"),
        pytest.param(f"{STEP} SLURM_PROCID=1", (True, 1, 4, 2), id="srun"),
        pytest.param(f"{STEP} SLURM_PROCID=1 SLURM_STEP_TASKS_PER_NODE=1(x9),3", (True, 1, 4, 3), id="uneven nodes"),
        pytest.param(f"{STEP} SLURM_PROCID=1 PMIX_RANK=1", (True, 1, 4, 2), id="srun with PMIx"),
        pytest.param(f"{STEP} SLURM_PROCID=1 PMI_RANK=0 PMI_SIZE=1 MPI_LOCALNRANKS=1", (True, 0, 1, 1), id="in a job"),
        pytest.param(f"{STEP} SLURM_PROCID=3 PMI_ID=1 MPI_LOCALNRANKS=3", (True, 1, 3, 3), id="-pmi-port"),
    ],
)
def test_launchers(monkeypatch, variables, expected):
    monkeypatch.setattr(launcher, "os", SimpleNamespace(environ=dict(pair.split("=") for pair in variables.split())))
    launch_state = launcher.is_launched(), launcher.launched_rank(), launcher.launched_size()
    assert (*launch_state, launcher.launched_on_this_node()) == expected


@pytest.mark.parametrize(
    ("mount", "root", "membership", "files", "left"),
    [
        (V2, "/", "0::/job/step/task", {"job/memory.max": 900, "job/step/task/memory.max": "max"}, 900),
        (V2, "/", "0::/job/step", {"job/memory.max": 900, "job/step/memory.max": 500, "other/memory.max": 1}, 500),
        (V2, "/", "0::/job", {"job/memory.max": 900, "job/memory.stat": "anon 100\nfile 700\nshmem 50"}, 750),
        (V2, "/", "0::/", {"memory.max": 900}, 900),
        (V2, "/", "0::/../other", {"memory.max": 900}, math.inf),
        (V2, "/", "0::/job", {"job/memory.max": "max"}, math.inf),
        (V1, "/", "5:pids:/\n4:cpu,memory:/a:b/task\n0::/", {"a:b/memory.limit_in_bytes": 900}, 900),
        (V1, "/docker/1", "4:cpu,memory:/docker/1/job", {"job/memory.limit_in_bytes": 900}, 900),
        (V1, "/docker/1", "4:cpu,memory:/docker/12", {"memory.limit_in_bytes": 900}, math.inf),
        (V1, "/job", "4:cpu,memory:/job", {"memory.stat": "hierarchical_memory_limit 900\ntotal_rss 100"}, 800),
    ],
)
def test_the_tightest_limit_of_any_enclosing_group_counts(tmp_path, mount, root, membership, files, left):
    folder = tmp_path / "control groups"
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(f"{content}\n")
    (tmp_path / "cgroup").write_text(f"{membership}\n")
    line = mount.format(root=root, folder=str(folder).replace(" ", r"\040"))
    (tmp_path / "mountinfo").write_text(f"23 1 8:1 / / rw - ext4 /dev/sda1 rw\n{line}\n")
    assert cgroups.memory_left(tmp_path) == left


def test_ranks_share_the_jobs_memory(monkeypatch):
    monkeypatch.setattr(cgroups, "memory_left", lambda: 4e8)
    resources.require_memory(3e8, "This", "key", "")
    monkeypatch.setattr(node, "_neighbours", [node.Neighbour(number, frozenset()) for number in (-1, -2, -3)])
    monkeypatch.setattr(node, "_private_memory", lambda process: 0)
    with pytest.raises(rmmfit.InputError, match=r"0\.1 GB are free for each of the 4 ranks"):
        resources.require_memory(3e8, "This", "key", "")
    assert resources.available_memory(ranks=2) == 2e8
    # The others have taken their share already.
    monkeypatch.setattr(node, "_private_memory", lambda process: 4e8 if process < 0 else 0.0)
    assert resources.available_memory() == 4e8


@pytest.mark.parametrize(("bound_to", "ranks", "threads"), [(8, "1", 8), (8, "3", 2), (8, "16", 1), (4, "2", 4)])
def test_ranks_and_threads_do_not_oversubscribe(monkeypatch, bound_to, ranks, threads):
    monkeypatch.setattr(resources, "_requested_threads", None)
    monkeypatch.setattr("os.sched_getaffinity", lambda process: set(range(8 if process else bound_to)))
    monkeypatch.setenv("OMPI_COMM_WORLD_LOCAL_SIZE", ranks)
    assert resources.cores_per_rank() == threads


def test_ranks_divide_only_the_cores_that_they_have_in_common():
    script = """
import os, sys, rmmfit.fem
from mpi4py import MPI
from rmmfit.runtime import node, resources
first = [0, 0, 6][MPI.COMM_WORLD.rank]
os.sched_getaffinity = lambda process: set(range(first, first + 6))
node.meet_neighbours(MPI.COMM_WORLD)
print(MPI.COMM_WORLD.allgather(resources.cores_per_rank()))"""
    no_ceiling = {"OMP_NUM_THREADS": "", "OPENBLAS_NUM_THREADS": ""}
    assert python("-c", script, ranks=3, env=no_ceiling).stdout.count("[3, 3, 6]") == 3


@pytest.mark.parametrize("name", ["CC", "CFLAGS", "CPPFLAGS", "LDFLAGS", "LDSHARED"])
def test_forms_are_cached_by_compiler_and_flags(monkeypatch, name):
    before = jit._cache_entry("form")
    monkeypatch.setenv(name, f"{os.environ.get(name, '')} -ffast-math")
    assert jit._cache_entry("form") != before


@pytest.mark.parametrize("place", ["environment", "python", "jit"])
@pytest.mark.parametrize(("flag", "copies"), [("-march=native", 2), ("-xHost", 2), ("-ffast-math", 1)])
def test_forms_for_one_cpu_are_not_given_to_another(monkeypatch, place, flag, copies):
    given = {place: flag}
    monkeypatch.setattr(compiler, "os", SimpleNamespace(environ={"CFLAGS": given.get("environment")}))
    monkeypatch.setattr(compiler, "sysconfig", SimpleNamespace(get_config_var={"CFLAGS": given.get("python")}.get))
    monkeypatch.setattr(dolfinx.jit, "get_options", lambda: {"cffi_extra_compile_args": [given.get("jit")]})
    folders = set()
    for cpu in ("avx2", "avx512"):
        monkeypatch.setattr(compiler, "_cpu", cpu.__str__)
        folders.add(jit._cache_entry("form"))
    assert len(folders) == copies


@pytest.mark.parametrize(
    "start", ["", "from rmmfit.runtime.resources import start_single_threaded as s; s(); "], ids=["API", "command line"]
)
def test_a_count_of_threads_in_the_environment_is_a_ceiling(start):
    script = f"{start}from rmmfit.runtime import node, resources; node.share_of_cores = lambda: 8; "
    threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), 3)
    assert python("-c", f"{script}print(resources.cores_per_rank())", env=threads).stdout == "3\n"


def test_environments_in_different_folders_share_their_forms(monkeypatch):
    folders = set()
    for prefix in ("/opt/first", "/opt/second"):
        monkeypatch.setattr(sys, "base_prefix", prefix)
        monkeypatch.setenv("CPPFLAGS", f"-isystem {prefix}/include")
        folders.add(jit._cache_entry("form"))
    assert len(folders) == 1


def test_a_child_that_ends_in_the_middle_of_its_answer_has_crashed(monkeypatch):
    def begin_a_message(_, sender):
        # The header promises 1000 bytes.
        os.write(sender.fileno(), (1000).to_bytes(4) + b"half")
        os._exit(0)

    monkeypatch.setattr(isolation, "_serve", begin_a_message)
    with pytest.raises(isolation.CrashError):
        isolation.isolated(lambda: None)


def test_unequal_tasks_are_shared_out_evenly_and_come_back_in_order():
    class TwoRanks(Team):
        size = 2

        def map(self, task, items):
            shares.extend(items)
            return [task(item) for item in items]

    shares = []
    efforts = [2, 7, 1, 4, 0]
    assert TwoRanks(None).map_balanced(str, efforts, effort=float) == list("27140")
    assert [[efforts[number] for number in share] for share in shares] == [[7, 0], [4, 2, 1]]
