"""Frequencies in hertz, and what is said of units and of materials that make bands meaningless."""

import numpy as np
import pytest
from support import HOLE, ROOT, microstructure_of, vibrating

import rmmfit
from rmmfit.config.load import from_tables
from rmmfit.config.units import Units
from rmmfit.files.records import typed
from rmmfit.report import band_diagram
from rmmfit.report import waves as wave_tables
from rmmfit.resolved.bloch.cautions import notes_on_fluids, notes_on_units
from rmmfit.results.waves import Waves

INPUTS = ROOT / "tests/data/waves"
ROUGH = {"waves.bands": 4, "waves.path": ["G", "M"], "waves.points": 1, "waves.shapes": [], "waves.tolerance": 3e-3}


@pytest.mark.parametrize(
    ("stress", "length", "density", "radians_a_second"),
    [
        ("Pa", "m", "kg/m^3", 1),
        ("MPa", "mm", "t/mm^3", 1),
        ("N/mm²", "mm", "ton/mm3", 1),
        ("N/mm2", "mm", "tonne mm-3", 1),
        ("GPa", "mm", "g/cm³", 1e6),
        ("GPa", "mm", "g/cc", 1e6),
        ("GPa", "mm", "gr/cm3", 1e6),
        ("MPa", "mm", "ton·mm⁻³", 1),
        ("GPa", "mm", "kg/mm**3", 1e3),
        ("kPa", "µm", "Mg·m⁻³", 1e6),
        ("psi", "in", "lbf*s^2/in^4", 1),
        ("psi", "in", "lb/in^3", 386.0886**0.5),
    ],
)
def test_usual_spellings(stress, length, density, radians_a_second):
    units = Units(stress=stress, length=length, density=density)
    assert 2 * np.pi * units.hertz_per_omega == pytest.approx(radians_a_second)


@pytest.mark.parametrize(
    ("units", "key"),
    [
        ({"stress": "MPa", "density": "t/mm^3"}, "length"),
        ({"stress": "mpa", "length": "mm", "density": "t/mm^3"}, "stress"),
        ({"stress": "MPa", "length": "mm", "density": "kg/m^2"}, "density"),
        ({"stress": "MPa", "length": "mm", "density": "kg/(m^3"}, "density"),
    ],
)
def test_units_that_give_no_time_are_refused(units, key):
    with pytest.raises(rmmfit.InputError, match="such as") as caught:
        from_tables(HOLE | {"units": units})
    assert caught.value.key == f"units.{key}"


def test_the_implied_unit_of_density_is_named_and_only_absurd_speeds_get_a_note():
    assert Units(stress="MPa", length="mm").density_name == "t/mm^3"
    assert Units(stress="my own", length="mm").density_name is None
    aluminium = microstructure_of(vibrating(HOLE))
    assert not notes_on_units(aluminium, ["matrix"], Units(stress="GPa", length="mm", density="g/cm^3"))
    (note,) = notes_on_units(aluminium, ["matrix"], Units(stress="GPa", length="mm", density="kg/m^3"))
    assert "2e+05 m/s" in note and 'units.density = "g/cm^3"' in note
    assert not notes_on_fluids(aluminium, ["matrix"])


@pytest.mark.slow
def test_mixed_units_get_a_note_and_then_their_hertz(tmp_path):
    def waves(**changes):
        return rmmfit.Study(rmmfit.load_config(INPUTS / "mixed-units.toml", ROUGH | changes), tmp_path).waves()

    bare = waves()
    assert "gaps_hz" not in bare and "frequency_hz" not in bare and "1e+15 kg/m^3" in bare["density_unit"]
    assert "0.0002 m/s" in bare["warnings"][0] and 'units.density = "kg/m^3"' in bare["warnings"][0]
    told = waves(**{"units.density": "kg/m^3"})
    assert (told["omega"], told["gaps"], told["warnings"]) == (bare["omega"], bare["gaps"], [])
    assert told["gaps_hz"] == [pytest.approx([1.101e6, 2.630e6], rel=3e-3)]
    assert told["frequency_hz"][1][1] == pytest.approx(1.101e6, rel=3e-3)
    result = typed(Waves, told)
    assert "(1.10" in wave_tables.gaps_line(result) and "MHz" in wave_tables.frequencies(result)[1].title
    assert band_diagram.draw_bands(result).axes[0].child_axes[0].get_ylabel() == "frequency, MHz"
    assert waves(units={}).keys() == bare.keys() - {"density_unit"}


def test_a_fluid_is_refused_as_one():
    with pytest.raises(rmmfit.InputError, match=r"fluids are not supported.*spurious shear waves") as caught:
        rmmfit.load_config(INPUTS / "fluid.toml")
    assert caught.value.key == "materials.matrix.mu"
    water = {"C": [[2.2, 2.2, 0], [2.2, 2.2, 0], [0, 0, 0]]}
    with pytest.raises(rmmfit.InputError, match="fluids are not supported"):
        from_tables(HOLE | {"materials": HOLE["materials"] | {"inclusion": water}})


@pytest.mark.slow
def test_the_bands_of_a_near_fluid_are_called_its_shear_waves(tmp_path):
    config = rmmfit.load_config(INPUTS / "nearly-fluid.toml", ROUGH | {"waves.bands": 2, "waves.tolerance": 0.1})
    notes = " ".join(rmmfit.Study(config, tmp_path).waves()["warnings"])
    assert "matrix is nearly a fluid (λ/μ = 2.2e+06)" in notes and "its shear waves" in notes
