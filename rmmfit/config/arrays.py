"""A cell that is given as an array."""

import hashlib
from dataclasses import dataclass, field
from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator, PlainSerializer


@dataclass(frozen=True)
class Pixels:
    """The `values` of a user's array, copied so that later changes cannot alter a study.

    Results hold only the `label`, which has the array's type, its shape and a hash of its values.
    """

    values: Any = field(compare=False, repr=False)
    label: str


def _copied(array: Any) -> Pixels:
    try:
        values = np.array(array, order="C")
    except ValueError:
        # Rows of unequal length are refused below, like anything else that is not numbers.
        values = np.array(None)
    if values.dtype.kind not in "biuf":
        raise ValueError("Give a NumPy array, or equally long rows of numbers.")
    values.flags.writeable = False
    return Pixels(values, f"{values.dtype} {values.shape}, SHA-256 {hashlib.sha256(values.tobytes()).hexdigest()}")


GivenArray = Annotated[Any, AfterValidator(_copied), PlainSerializer(lambda pixels: pixels.label)]
