"""NumPy arrays of labels or densities, indexed (row, column) like a picture, or (slice, row, column)."""

import numpy as np

from rmmfit.formats import voxels
from rmmfit.formats.ledger import Ledger
from rmmfit.formats.raw import Picture, Request
from rmmfit.formats.reading import refusing


def read(request: Request, ledger: Ledger) -> Picture:
    """The array in a .npy file, which is mapped into memory and not copied."""
    with refusing("The file is damaged, or holds no plain array of numbers. Write it again with numpy.save."):
        array = np.lib.format.open_memmap(request.path, mode="r")
        # numpy.save can append further arrays to an open file.
        if (further := request.path.stat().st_size - array.offset - array.nbytes) > 0:
            ledger.leave_out("data", f"after the first array ({further:,} bytes)")
        return voxels.unnamed_axes(array)
