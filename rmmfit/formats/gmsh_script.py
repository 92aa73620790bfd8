"""gmsh's .geo scripts.

gmsh runs a copy: one text with its includes in place, without the statements that only write, split or end.
Run as it is, a script could end this process, and gmsh drops a last line that has no end.
"""

import logging
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from rmmfit.errors import InputError
from rmmfit.files.text import read_text
from rmmfit.formats.gmsh_model import extract, is_merged, mesh_surfaces, mesh_volumes, session
from rmmfit.formats.ledger import ORIENTATION_WORDS, Ledger, Vocabulary
from rmmfit.formats.raw import MAX_ELEMENTS, RawMesh, Request
from rmmfit.formats.reading import Line, locate

log = logging.getLogger(__name__)
# A script that asks for more triangles than this gets a warning.
_MANY_TRIANGLES = 60_000
_STRING = r"\"[^\"]*\"|'[^'\n]*'"
_UNTIL_SEMICOLON = rf"(?:{_STRING}|[^;\"'])*"
# The notable statements are those that the copy cannot keep as they are: they name a file, write, end the script, or
# change the mesh or gmsh's handling of errors.
_NOTABLE = re.compile(
    rf"""{_STRING}
    | (?<![\w.])(?:
        (?P<command>Include|Merge|Exit|Abort|Save|Print|PartitionMesh|General\.AbortOnError|General\.Terminal
            |TransformMesh|Plugin\s*\(\s*Crack\s*\)\s*\.\s*Run)
            (?![\w.])(?P<argument>{_UNTIL_SEMICOLON});
        | (?P<function>ShapeFromFile|ListFromFile|FileExists)\s*[(\[]
            (?P<name>(?:{_STRING}|[^()\[\]"']|[(\[](?:{_STRING}|[^()\[\]"'])*[)\]])*)[)\]]
    )""",
    re.VERBOSE,
)
_ASSIGNMENT = re.compile(rf"{_STRING}|(?<![\w.])(\w+)\s*=(?!=)({_UNTIL_SEMICOLON});")
_FOLDER_WORDS = re.compile(rf"{_STRING}|\b(CurrentDirectory|CurrentDir)\b")
# It marks the errors of gmsh that stand for the `objections` of a `_Script`.
_OBJECTION = "rmmfit objects"
_VIEWS = Vocabulary("view", turning=ORIENTATION_WORDS)
# Other values would split the mesh, hide surfaces from the mesher or silence its errors.
_PLAIN_OPTIONS = {"Mesh.NbPartitions": 0, "Mesh.MeshOnlyVisible": 0, "General.AbortOnError": 2}


def _without_comments(source: str) -> str:
    """The script with each comment as a space. Lines keep their numbers."""

    def kept(match: re.Match[str]) -> str:
        string = match[1]
        return string or " " + "\n" * match[0].count("\n")

    return re.sub(rf"(?s)({_STRING})|//[^\n]*|/\*.*?\*/", kept, source)


@dataclass
class _Script:
    """The copy of a script that gmsh runs.

    `lines` holds each line of the copy with the user's line from which it comes, `files` are those that the
    script reads, and `assigned` has the expressions that are given to each variable. An objection is a refusal
    that is raised only if gmsh gets to its statement, which may stand in a branch that is never taken.
    """

    lines: list[tuple[str, Line]] = field(default_factory=list)
    files: list[Path] = field(default_factory=list)
    objections: list[InputError] = field(default_factory=list)
    assigned: dict[str, list[str]] = field(default_factory=dict)

    @staticmethod
    def of(path: Path) -> "_Script":
        script = _Script()
        script.include(path)
        return script

    def include(self, path: Path, callers: tuple[Path, ...] = ()) -> None:
        """Add a file's lines, with its notable statements rewritten. `callers` are the files that include it."""
        source = read_text(path)
        origins = [Line(path, number, text.strip()) for number, text in enumerate(source.split("\n"), 1)]
        text = _without_comments(source)
        text = _FOLDER_WORDS.sub(lambda match: f'"{path.parent}/"' if match[1] else match[0], text)
        # The patterns also match quoted text, so that nothing inside it is taken for a statement.
        for variable, expression in _ASSIGNMENT.findall(text):
            if variable:
                self.assigned.setdefault(variable, []).append(expression)
        statements = [match for match in _NOTABLE.finditer(text) if match["command"] or match["function"]]

        # The text up to `copied_to` has been copied. It ends in the file's line `row`, whose copy is the `open_line`.
        row = 0
        copied_to = 0
        open_line = ""
        for statement in statements:
            *complete, open_line = (open_line + text[copied_to : statement.start()]).split("\n")
            self.lines += zip(complete, origins[row:], strict=False)
            row += len(complete)
            replacement = self._rewrite(statement, origins[row], bool(callers))
            if isinstance(replacement, str):
                open_line += replacement
            elif replacement in (*callers, path):
                open_line += self._objection(origins[row], "The script includes itself. Remove this line.")
            else:
                self.lines.append((open_line, origins[row]))
                open_line = ""
                self.include(replacement, (*callers, path))
            row += statement[0].count("\n")
            copied_to = statement.end()
        self.lines += zip((open_line + text[copied_to:]).split("\n"), origins[row:], strict=False)

    def _rewrite(self, statement: re.Match[str], line: Line, is_included: bool) -> str | Path:
        """The text that stands for a statement that `_NOTABLE` has matched, or the script to put in its place.

        `is_included` tells that the statement's `line` is in an included file, and not in the user's main script.
        """
        word = statement["command"] or statement["function"]
        if word in ("Save", "Print", "PartitionMesh") or word.startswith("General"):
            return ""
        if word == "Exit" or (word == "Abort" and not is_included):
            return "Abort;"
        if word == "Abort":
            return self._objection(line, "Abort in an included file is not supported. Skip its rest with If.")
        if word.startswith(("TransformMesh", "Plugin")):
            return self._objection(line, f"{word} changes the mesh, which rmmfit makes anew. Give the saved .msh file.")
        name = self._string(statement["argument"] if statement["command"] else statement["name"])
        file = None if name is None else locate(name, line.path.parent)
        if word == "FileExists" and name is not None:
            return str(int(file is not None))
        if file is None:
            unknown = f"{word} needs a file name of quoted text, CurrentDirectory and StrCat alone. Spell it out."
            objection = self._objection(line, f"The file '{name}' does not exist. Check the path." if name else unknown)
            # A function stands within an expression, where the statement of an objection cannot.
            if statement["function"]:
                raise self.objections[-1]
            return objection
        self.files.append(file)
        if word == "Include" or (word == "Merge" and file.suffix.lower() == ".geo"):
            return file
        return f'Merge "{file}";' if word == "Merge" else f'{word}("{file}")'

    def _string(self, expression: str, depth: int = 0) -> str | None:
        """The value of an expression of quoted text, StrCat and variables that are set only once; or else None.

        `depth` counts the variables that have been followed, so that a cycle ends.
        """
        parts = []
        for token in re.findall(rf"{_STRING}|\w+|[^\s,()\[\]]", expression):
            if token[0] in "\"'":
                parts.append(token[1:-1])
            elif token not in ("StrCat", "Str"):
                values = set(self.assigned.get(token, []))
                if len(values) != 1 or depth > 10 or (value := self._string(values.pop(), depth + 1)) is None:
                    return None
                parts.append(value)
        return "".join(parts) or None

    def _objection(self, line: Line, message: str) -> str:
        """Note a refusal, and return the statement by which gmsh raises it."""
        self.objections.append(line.refuse(message))
        return f'Error("{_OBJECTION} {len(self.objections) - 1}"); Abort;'

    def explain(self, reason: str) -> InputError:
        """The refusal for gmsh's error message, which speaks of the copy, in terms of the user's files."""
        if objection := re.search(rf"{_OBJECTION} (\d+)", reason):
            return self.objections[int(objection[1])]
        place = re.search(r"script\.geo', line (\d+)", reason)
        if place and 0 < int(place[1]) <= len(self.lines):
            # gmsh notices an unfinished statement only at the next line, which may be blank.
            passed = [line for _, line in self.lines[: int(place[1])]]
            line = next((line for line in reversed(passed) if line.text), passed[-1])
            return line.refuse(f"gmsh stopped at or before `{line.text[:80]}`. Open the script in gmsh and mend it.")
        return InputError(
            "gmsh stopped, as it cannot build or mesh this geometry. Open the script in gmsh and mend it."
        )


def _announce_fine_mesh(gmsh: Any) -> None:
    """Warn of a script that asks for very many triangles, since meshing them can take minutes."""
    box = gmsh.model.getBoundingBox(-1, -1) if gmsh.model.getEntities(2) else [0] * 6
    sides = sorted(high - low for low, high in zip(box[:3], box[3:], strict=True))
    area = sides[1] * sides[2]
    size = gmsh.option.getNumber("Mesh.MeshSizeMax") * gmsh.option.getNumber("Mesh.MeshSizeFactor")
    # An equilateral triangle of side h has the area 0.433 h².
    count = area / size / (0.433 * size) if size > 0 else 0
    if count > _MANY_TRIANGLES:
        # The count is that of the whole bounding box, of which the solid may fill only a small part.
        if count > 10 * MAX_ELEMENTS:
            raise InputError(f"Mesh.MeshSizeMax asks for more than {MAX_ELEMENTS:,} elements, the limit. Raise it.")
        log.warning(
            f"Mesh.MeshSizeMax asks for up to {round(count, -3):,.0f} triangles, which is slow, and lowers the degree "
            "if they pass reference.max_dofs. A coarse mesh will do, as rmmfit refines it where needed."
        )


def companions(path: Path) -> list[Path]:
    """The other files that the script reads."""
    return _Script.of(path).files


@contextmanager
def _run(path: Path) -> Iterator[Any]:
    """A gmsh session in which the script has been run."""
    script = _Script.of(path)
    with session(script.explain) as gmsh, tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "script.geo")
        copy.write_text("".join(f"{text}\n" for text, _ in script.lines), "utf-8")
        # An exception would leave the rest of its line in gmsh's parser, to be run ahead of the next script.
        gmsh.option.setNumber("General.AbortOnError", 1)
        gmsh.logger.start()
        try:
            gmsh.merge(str(copy))
            errors = [message for message in gmsh.logger.get() if message.startswith("Error")]
        finally:
            gmsh.logger.stop()
        if errors:
            raise script.explain(errors[0])
        yield gmsh


def dimension(path: Path) -> int:
    """3 if the script builds a volume, and otherwise 2."""
    with _run(path) as gmsh:
        return 3 if gmsh.model.getEntities(3) else 2


def read(request: Request, ledger: Ledger) -> RawMesh:
    """Run a script and mesh its geometry."""
    with _run(request.path) as gmsh:
        # gmsh itself refuses a statement that it does not know. Data that a script merges becomes a view.
        for index in range(len(gmsh.view.getTags())):
            ledger.enter(_VIEWS, gmsh.option.getString(f"View[{index}].Name"))
        for name, value in _PLAIN_OPTIONS.items():
            gmsh.option.setNumber(name, value)
        if gmsh.model.getNumberOfPartitions():
            gmsh.model.mesh.unpartition()
        # A mesh that the script has made may be too coarse along curves; one that it has merged is the geometry.
        if not is_merged(gmsh):
            gmsh.model.mesh.clear()
        if gmsh.model.getEntities(3):
            mesh_volumes(gmsh)
        else:
            _announce_fine_mesh(gmsh)
            mesh_surfaces(gmsh, request.tolerance)
        mesh = extract(gmsh, ledger)
        # gmsh applies this factor only when it saves the mesh.
        return replace(mesh, points=mesh.points * gmsh.option.getNumber("Mesh.ScalingFactor"))
