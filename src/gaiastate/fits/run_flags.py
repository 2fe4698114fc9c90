"""A run folder's flags, as the models take them."""

import numpy as np
import pyarrow.parquet as pq

from gaiastate.errors import InputError
from gaiastate.fits.run_folder import RunFolder
from gaiastate.models.flags import Flags, site_index


def read_flags(folder: RunFolder, count_rejected: bool = True) -> Flags:
    """All flags in order of time. Without `count_rejected`, epochs that the pipeline rejected are misses."""
    path = folder.file("flags.parquet", made_by="prepare")
    try:
        with pq.ParquetFile(path) as file:

            def column(name: str) -> np.ndarray:
                return file.read([name]).column(0).to_numpy()

            t = column("t_gaia")
            order = np.argsort(t)
            detected = column("detected") if count_rejected else column("detected") & ~column("rejected")
            flags = Flags(
                t=t[order],
                mag_bin=column("mag_bin")[order],
                detected=detected[order],
                star=column("source_id")[order],
                site=site_index(column("fov"), column("ccd_row"))[order],
                offset=column("row_offset")[order],
                offset_error=column("zeta_error")[order],
                cleaned=column("cleaned")[order],
            )
    except (OSError, ValueError, IndexError) as error:
        raise InputError(f"{path}: damaged ({error}); delete it and run `gaiastate prepare` again") from error
    if not len(t):
        raise InputError(f"{path}: holds no transit with 5 < G <= 21, so there is nothing to fit")
    return flags
