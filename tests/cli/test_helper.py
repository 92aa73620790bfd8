"""The process that draws while a command computes."""

import os
import subprocess
import time

import psutil
import pytest
from support import HOLE, assert_one_message, cli, command, environment, write_config

pytestmark = [pytest.mark.slow, pytest.mark.skipif(len(os.sched_getaffinity(0)) < 2, reason="it needs a spare core")]
TABLES = HOLE | {"modes": {"count": 50}, "validate": {"sizes": [1, 2]}, "reference": {"sizes": [1, 2]}}


def started(tmp_path):
    arguments = command("-m", "rmmfit", "run", "-c", write_config(tmp_path / "c.toml", TABLES), "-o", tmp_path / "out")
    process = psutil.Popen(arguments, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, env=environment())
    while not (helpers := [child for child in process.children() if child.cmdline() == process.cmdline()]):
        assert process.poll() is None
        time.sleep(0.01)
    return process, helpers[0]


def pictures(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*.png")}


def test_the_pictures_are_the_same_if_it_dies(tmp_path):
    process, helper = started(tmp_path)
    while not (tmp_path / "out" / "cell.msh").exists() and process.poll() is None:
        time.sleep(0.01)
    helper.kill()
    assert process.communicate()[1] == b"" and process.returncode == 0
    drawn_alone = pictures(tmp_path / "out")
    for path in drawn_alone:
        (tmp_path / "out" / path).unlink()
    assert cli("run", "-c", tmp_path / "c.toml", "-o", tmp_path / "out").returncode == 0
    assert pictures(tmp_path / "out") == drawn_alone and len(drawn_alone) >= 9


def test_it_does_not_outlive_a_killed_command(tmp_path):
    process, helper = started(tmp_path)
    process.kill()
    # The helper holds the pipe until it has started, and is nobody's child once it has ended.
    process.communicate(timeout=60)
    for _ in range(600):
        try:
            if helper.status() == psutil.STATUS_ZOMBIE:
                return
        except psutil.NoSuchProcess:
            return
        time.sleep(0.1)
    helper.kill()
    pytest.fail("The helper lives on.")


def test_its_failure_is_the_commands_one_message(tmp_path):
    (tmp_path / "figures").write_text("in the way")
    result = cli("run", "-c", write_config(tmp_path / "c.toml", TABLES), "-o", tmp_path)
    assert_one_message(result, 1, "figures", "cannot be written")


def test_the_cell_is_drawn_although_the_next_stage_fails(tmp_path):
    config = write_config(tmp_path / "c.toml", TABLES | {"reference": {"sizes": [200], "path": "whole"}})
    assert_one_message(cli("run", "-c", config, "-o", tmp_path), 2, "memory")
    assert (tmp_path / "cell.png").exists()
