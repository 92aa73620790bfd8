"""A small cell in the pieces that files are written from, and what a reader must make of it."""

import numpy as np
import pytest

import rmmfit
from rmmfit.geometry.plane.build import build_cell

# Four by four squares with two of another phase, off-centre, so that a flipped or transposed reading shows.
PHASES = np.array([[1, 1, 1, 1], [2, 2, 1, 1], [1, 1, 1, 1], [1, 1, 1, 1]])
POINTS = np.array([(i, j) for j in range(5) for i in range(5)], dtype=float)
QUADS = np.array([[5 * j + i, 5 * j + i + 1, 5 * j + i + 6, 5 * j + i + 5] for j in range(4) for i in range(4)])
TRIANGLES = np.concatenate([QUADS[:, [0, 1, 2]], QUADS[:, [0, 2, 3]]])
TAGS = PHASES[::-1].ravel()
MATRIX = {"E": 1, "nu": 0.3}
FIBRE = {"E": 10, "nu": 0.2}
MATERIALS = {"matrix": MATRIX | {"tag": 1, "grey": 0}, "fibre": FIBRE | {"tag": 2, "grey": 255}}


def built(study, name, materials=MATERIALS, **cell):
    return build_cell(study(cell={"file": name} | cell, materials=materials).config)


def second_phase(cell):
    """Its share of the area, and its centre."""
    mesh = cell.mesh
    areas = mesh.volumes * (mesh.phases == 1)
    assert mesh.volumes.sum() == pytest.approx(mesh.lattice.volume)
    return [areas.sum() / mesh.volumes.sum(), *(areas @ mesh.points[mesh.triangles].mean(axis=1) / areas.sum())]


def assert_is_the_sample(study, name, materials=MATERIALS, **cell):
    sample = built(study, name, materials, **cell)
    assert second_phase(sample) == pytest.approx([1 / 8, -1 / 4, 1 / 8])
    return sample


def assert_refused(study, name, message, materials=MATERIALS, **cell):
    with pytest.raises(rmmfit.InputError, match=message) as caught:
        study(cell={"file": name} | cell, materials=materials).mesh()
    assert caught.value.file is not None


def isotropic(E, nu, plane="strain"):
    lam = E * nu / ((1 + nu) * (1 - 2 * nu) if plane == "strain" else 1 - nu**2)
    mu = E / (2 + 2 * nu)
    return np.array([[lam + 2 * mu, lam, 0], [lam, lam + 2 * mu, 0], [0, 0, mu]])


def laminate(*layers):
    """C_macro of equally thick layers normal to x: the strain 22 and the stresses 11 and 12 are uniform."""

    def swapped(C):
        across = [0, 2]
        inverse = np.linalg.inv(C[np.ix_([0, 2], [0, 2])])
        return inverse, inverse @ C[across, 1], C[1, 1] - C[1, across] @ inverse @ C[across, 1]

    compliance, coupling, along = (np.mean(parts, axis=0) for parts in zip(*map(swapped, layers), strict=True))
    across = np.linalg.inv(compliance)
    macro = np.zeros((3, 3))
    macro[np.ix_([0, 2], [0, 2])] = across
    macro[1, 1] = along + coupling @ across @ coupling
    macro[1, [0, 2]] = macro[[0, 2], 1] = across @ coupling
    return macro


def mutations(text, seed, count, words):
    """The text with a line or two dropped, doubled, moved, cut short or garbled."""
    generator = np.random.default_rng(seed)
    for _ in range(count):
        lines = text.split("\n")
        for _ in range(generator.integers(1, 3)):
            at, other = generator.integers(len(lines), size=2)
            line = lines[at]
            parts = lines[at].split(",")
            parts[generator.integers(len(parts))] = generator.choice(words)
            cut = generator.integers(len(line) + 1)
            choices = [[], [line, line], [line, lines[other]], [line[:cut]], [line[cut:]], [",".join(parts)]]
            lines[at : at + 1] = choices[generator.integers(len(choices))]
        yield "\n".join(lines)
