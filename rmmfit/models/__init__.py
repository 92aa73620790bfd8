"""One continuum a file. A subclass of `Continuum` that sets `kind` is found here by itself."""

import importlib
import pkgutil
from functools import cache

from rmmfit.models.base import Continuum


@cache
def kinds() -> dict[str, type[Continuum]]:
    modules = [importlib.import_module(f"{__name__}.{entry.name}") for entry in pkgutil.iter_modules(__path__)]
    return {
        member.kind: member
        for module in modules
        for member in vars(module).values()
        if isinstance(member, type) and issubclass(member, Continuum) and member.kind
    }
