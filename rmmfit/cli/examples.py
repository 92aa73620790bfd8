"""The configs that `rmmfit init` writes. The folders under rmmfit/examples are links to those of the checkout."""

import re
from importlib.resources import files
from pathlib import Path

from rmmfit.errors import InputError, suggestion
from rmmfit.files.atomic import replacing

_PACKAGE = Path(str(files("rmmfit")))
_CONFIGS = _PACKAGE / "examples" / "configs"
# Matches a config's `file = "path"`. Its first group is all before the path, and its second is the path.
_FILE_KEY = re.compile(r'(\bfile = ")([^"]+)')


def names() -> list[str]:
    """The names of the example configs, in alphabetical order."""
    return sorted(path.stem for path in _CONFIGS.glob("*.toml"))


def _example(name: str | None) -> tuple[str, str, list[Path]]:
    """An example's file stem, its text with the paths made local, and the files that it names.

    Without a name, this is the commented template.
    """
    if name is None:
        return "rmmfit", (_PACKAGE / "config" / "example.toml").read_text("utf-8"), []
    stem = name.lower().removesuffix(".toml")
    if stem not in names():
        raise InputError(f"--example: There is no example '{name}'. {suggestion(name, names())}")
    text = (_CONFIGS / f"{stem}.toml").read_text("utf-8")
    named_files = [_CONFIGS / match[2] for match in _FILE_KEY.finditer(text)]
    text = _FILE_KEY.sub(lambda match: match[1] + Path(match[2]).name, text)
    return stem, text.replace("configs/", ""), named_files


def write_example(name: str | None, path: Path | None) -> tuple[list[Path], str]:
    """Write an example and its files. Return the paths, the config first, and the command that suits it.

    Without a `name`, it is the commented template. `path` is the config's file or its folder, by default the current
    one. Nothing is ever overwritten.
    """
    stem, text, named_files = _example(name)
    path = path or Path()
    if path.is_dir():
        path = path / f"{stem}.toml"
    if path.exists():
        raise InputError("The file exists and was left as it is. Give another name: rmmfit init NAME.toml", path)

    contents = {path: text.encode()}
    for file in named_files:
        contents[path.with_name(file.name)] = file.read_bytes()
    for target, content in contents.items():
        if target.exists() and (target.is_dir() or target.read_bytes() != content):
            raise InputError("The example needs a file of this name, and this one differs. Use another folder.", target)
    for target, content in contents.items():
        with replacing(target) as partial:
            partial.write_bytes(content)
    is_sweep = re.search(r"(?m)^\[sweep\]", text)
    return list(contents), "sweep" if is_sweep else "run"
