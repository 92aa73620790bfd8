"""The errors that three grids tell of, on energies whose convergence is planted."""

import numpy as np
import pytest

from rmmfit.resolved.grid_errors import (
    Changes,
    clamped_extrapolation,
    following_extrapolation,
    is_converging,
    macro_changes_at,
    macro_error,
)

COMPARED_SPANS = [(12, 16, 20), (12, 16, 24), (16, 20, 30), (24, 30, 44), (36, 54, 80)]


def changes_of(errors):
    coarsest, middle, finest = errors
    return Changes(overall=coarsest - finest, last=middle - finest, earlier=coarsest - middle)


def falling(spans, at_20_spans, rate):
    return at_20_spans * (20 / np.array(spans)) ** rate


@pytest.mark.parametrize("spans", COMPARED_SPANS)
@pytest.mark.parametrize("rate", [0.8, 1.5, 2, 3])
def test_the_error_of_c_macro_is_covered_and_not_tripled(spans, rate):
    errors = falling(spans, 0.01, rate)
    assert errors[-1] <= macro_error(spans, changes_of(errors)) * (1 + 1e-9) < 3 * errors[-1]


@pytest.mark.parametrize("spans", COMPARED_SPANS)
@pytest.mark.parametrize("clamp_rate", [1, 1.4, 2])
@pytest.mark.parametrize("of_interior", [0, 0.002, 0.006])
def test_a_slow_error_at_the_clamps_does_not_hide_behind_a_fast_one_in_the_interior(spans, clamp_rate, of_interior):
    interior_errors = falling(spans, of_interior, 3.5)
    errors = falling(spans, 0.015, clamp_rate) + interior_errors
    # The faces of the periodic cell add as much again to the error of C_macro.
    extrapolated = clamped_extrapolation(spans, changes_of(errors), changes_of(2 * interior_errors))
    left = errors[-1] - extrapolated.coefficient * (errors[0] - errors[-1])
    assert abs(left) <= extrapolated.error
    assert errors[-1] <= extrapolated.error + extrapolated.shift


@pytest.mark.parametrize("share_at_clamps", [0.3, 0.5, 0.9])
@pytest.mark.parametrize("clamp_rate", [1, 1.4, 2])
@pytest.mark.parametrize("of_interior", [0, 0.002, 0.006])
def test_size_2_follows_size_1_to_its_finer_grids(share_at_clamps, clamp_rate, of_interior):
    spans, finer_spans = (16, 20, 30), (24, 30, 44)

    def errors(spans, share=1):
        return share * falling(spans, 0.03, clamp_rate) + falling(spans, of_interior, 3.5)

    of_macro = macro_changes_at(finer_spans, spans, changes_of(2 * falling(spans, of_interior, 3.5)))
    leader = clamped_extrapolation(finer_spans, changes_of(errors(finer_spans)), of_macro)
    left_in_leader = leader.applied(errors(finer_spans))
    assert abs(left_in_leader) <= leader.error

    of_size_2 = errors(spans, share_at_clamps)
    leader_shift = errors(spans)[-1] - left_in_leader
    following = following_extrapolation(changes_of(of_size_2), changes_of(errors(spans)), leader_shift, leader.error)
    assert abs(following.applied(of_size_2)) <= following.error


def test_the_changes_of_c_macro_go_on_at_their_fastest_rate():
    predicted = macro_changes_at((24, 30, 44), (16, 20, 30), changes_of(falling((16, 20, 30), 0.01, 3)))
    assert predicted == pytest.approx(changes_of(falling((24, 30, 44), 0.01, 3)))


def test_a_fine_grid_notices_parts_at_the_clamps_that_it_has_yet_to_resolve():
    """These are the changes of a diamond network of the fraction 0.1. Up to 80 spans it loses another 2 %."""
    changes = Changes(overall=0.02, last=0.0109, earlier=0.0091)
    of_macro = Changes(overall=0.0094, last=0.0039, earlier=0.0055)
    extrapolated = clamped_extrapolation((24, 30, 44), changes, of_macro)
    assert extrapolated.shift + extrapolated.error > 0.03


def test_changes_that_grow_are_told_from_those_that_fall_slowly():
    """The first are those of a diamond network of the fraction 0.1."""
    assert not is_converging((30, 44, 66), Changes(overall=0.0244, last=0.0133, earlier=0.0109))
    assert is_converging((30, 44, 66), changes_of(falling((30, 44, 66), 0.05, 0.8)))


def test_a_large_change_on_a_coarse_grid_is_not_trusted_to_fall_fast():
    """These are the changes of a random foam. Its energies fall by another 8 % on finer grids."""
    of_macro = Changes(overall=0.196, last=0.0473, earlier=0.1419)
    assert macro_error((8, 12, 16), of_macro) > 0.08
    extrapolated = clamped_extrapolation((8, 12, 16), Changes(overall=0.167, last=0.0358, earlier=0.1264), of_macro)
    assert extrapolated.shift + extrapolated.error > 0.08


def test_energies_that_are_far_off_are_left_as_they_are():
    errors = falling((4, 6, 8), 0.1, 1)
    extrapolated = clamped_extrapolation((4, 6, 8), changes_of(errors), Changes(0, 0, 0))
    assert extrapolated.coefficient == 0 and extrapolated.error >= errors[-1]


def test_a_cell_that_every_grid_solves_exactly_has_no_error():
    assert clamped_extrapolation((12, 16, 20), Changes(0, 0, 0), Changes(0, 0, 0)) == (0, 0, 0)
