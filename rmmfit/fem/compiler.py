"""What decides the machine code of a compiled form, besides the form."""

import os
import platform
import re
import sys
import sysconfig
from collections.abc import Mapping
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

# cffi builds with setuptools, which takes these from Python's own build and lets the environment change them.
_VARIABLES = ("CC", "CFLAGS", "CPPFLAGS", "LDFLAGS", "LDSHARED")
# As in -march=native, -mcpu=native, Intel's -xHost and -fast, and NVIDIA's -tp=host.
_FOR_THIS_CPU = re.compile(r"=native\b|-xhost\b|(?<![\w-])-fast\b|-tp[= ](host|native)\b", re.IGNORECASE)
# The fields of /proc/cpuinfo that identify the instruction set, on x86, ARM, POWER and RISC-V.
_CPU_FIELDS = ("vendor_id", "cpu family", "model", "flags", "CPU implementer", "CPU part", "Features", "cpu", "isa")


def with_fast_flags(jit_options: Mapping[str, Any]) -> dict[str, Any]:
    """DOLFINx's options with flags that make assembly twice as fast, unless the user has chosen a compiler or flags."""
    has_default_flags = jit_options["cffi_extra_compile_args"] == ["-O2", "-g0"]
    if not has_default_flags or "CC" in os.environ or "CFLAGS" in os.environ:
        return dict(jit_options)
    # With -O3 the loops are no faster than this, and take three times as long to compile.
    flags = ["-O2", "-ftree-vectorize", "-g0"]
    if platform.machine() == "x86_64":
        flags.append("-march=native")
    return {**jit_options, "cffi_extra_compile_args": flags}


def compiler_settings(jit_options: Mapping[str, Any]) -> str:
    """A text that names the compiler and all its flags, and the CPU if they ask for code that may run on no other.

    It is hashed into the name of a compiled form, so that no form is reused under other settings.
    """
    variables = [(sysconfig.get_config_var(name), os.environ.get(name)) for name in _VARIABLES]
    settings = repr((variables, sysconfig.get_config_var("SOABI"), jit_options))
    # conda's flags name the folder of its environment, which does not change the code. So environments can share forms.
    settings = settings.replace(f"{sys.base_prefix}/", "<prefix>/")
    return settings + _cpu() if _FOR_THIS_CPU.search(settings) else settings


@cache
def _cpu() -> str:
    """The kind of this machine's CPU, or the machine's name where that cannot be told."""
    lines: list[str] = []
    with suppress(OSError):
        lines = Path("/proc/cpuinfo").read_text(errors="replace").splitlines()
    telling_lines = {line for line in lines if line.split(":")[0].strip() in _CPU_FIELDS}
    return "\n".join(sorted(telling_lines)) or platform.node()
