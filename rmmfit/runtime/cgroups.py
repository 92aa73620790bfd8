"""The memory limits that a batch system or a container puts on this process, in cgroup v1 and v2."""

import math
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath


def memory_left(process: Path = Path("/proc/self")) -> float:
    """Bytes until the process's control group, or any group above it, meets its limit.

    It is infinity if none has a limit. `process` is the process's folder in /proc.
    """
    return min(map(_left_in, _memory_groups(process)), default=math.inf)


def _lines(path: Path) -> list[str]:
    try:
        return path.read_text(errors="surrogateescape").splitlines()
    except OSError:
        return []


def _unescaped(field: str) -> str:
    """A field of `mountinfo`, in which spaces and the like are written as octal codes."""
    return re.sub(r"\\([0-7]{3})", lambda match: chr(int(match[1], 8)), field)


def _memory_groups(process: Path) -> Iterator[Path]:
    """The folders of the process's groups and of their ancestors, as far as they are mounted."""
    groups = {}
    for line in _lines(process / "cgroup"):
        # A line reads "id:controllers:path". That of v2 names no controllers.
        _, controllers, path = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    for line in _lines(process / "mountinfo"):
        # A line reads "id parent device root folder options … - kind source options".
        mount, _, system = (part.split(" ") for part in line.partition(" - "))
        kind = system[0]
        if kind not in groups or (kind == "cgroup" and "memory" not in system[-1].split(",")):
            continue
        # A container mounts only its own branch. Groups outside a cgroup namespace begin with "/..".
        root, folder = map(_unescaped, mount[3:5])
        if not groups[kind].is_relative_to(root):
            continue
        below = groups[kind].relative_to(root)
        if ".." not in below.parts:
            yield from (Path(folder, group) for group in (below, *below.parents))


def _left_in(group: Path) -> float:
    """Bytes until the control group in this folder meets its limit; infinity if it has none."""
    statistics = dict(line.split() for line in _lines(group / "memory.stat"))
    limits = [*_lines(group / "memory.max"), *_lines(group / "memory.limit_in_bytes")]
    # In v1, this also covers the ancestors that a container hides.
    limits.append(statistics.get("hierarchical_memory_limit", "max"))
    # The kernel drops cached files before it kills, so they do not count.
    fields = ("total_rss", "total_shmem") if "total_rss" in statistics else ("anon", "shmem")
    used = sum(int(statistics.get(field, 0)) for field in fields)
    return min((int(limit) - used for limit in limits if limit.isdecimal()), default=math.inf)
