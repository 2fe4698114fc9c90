"""Light curves of given stars from the archive's DataLink service.

astroquery.gaia is not used, because it contacts ESA when it is imported and has no timeout.
"""

import hashlib
import zipfile
from functools import partial
from io import BytesIO
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gaiastate.archive.downloads import Service, Session, read_answer
from gaiastate.archive.failures import BadAnswer, Refused, TooMany, message_in
from gaiastate.archive.names import Names
from gaiastate.errors import InputError
from gaiastate.inputs.readers.light_curves import MissingSourceId, read_light_curves
from gaiastate.inputs.tables.reader import FileBytes
from gaiastate.progress import progress_bar
from gaiastate.storage.atomic import atomic_path

IDS_PER_REQUEST = 50  # the limit without a login, and already one to ten minutes of the archive's time
_PREFIX = "EPOCH_PHOTOMETRY_Gaia_"
_EARLIER_PREFIX = "datalink_"

type Ids = NDArray[np.int64]


class _Answer(NamedTuple):
    file: FileBytes
    stars: Ids


def union(parts: list[Ids]) -> Ids:
    """The distinct ids, in order, without the zero that stands for none."""
    ids = np.unique(np.concatenate([np.zeros(0, np.int64), *parts]))
    return ids[ids > 0]


def ids_in(file: Path) -> Ids:
    """The stars in a file of light curves."""
    return union([np.unique(part.records["source_id"]) for part in read_light_curves(file)])


def fetch_by_id(
    service: Service, release: str, names: Names, ids: Ids, folder: Path
) -> tuple[list[Path], Ids]:
    """The files in `folder` that hold these stars, once those not yet there are fetched, and the ids left."""
    earlier = (path for path in sorted(folder.iterdir()) if path.name.startswith((_PREFIX, _EARLIER_PREFIX)))
    held = {path: ids_in(path) for path in earlier}
    needed = np.setdiff1d(ids, union(list(held.values())))
    with progress_bar("Downloading light curves", len(needed)) as advance:
        for batch, answer in service.in_batches(needed, partial(_attempt, service.url, release, names)):
            if len(answer.stars):
                with atomic_path(folder / answer.file.name) as temporary:
                    temporary.write_bytes(answer.file.data)
                held[folder / answer.file.name] = answer.stars
            advance(len(batch))
    files = [path for path, stars in held.items() if np.isin(stars, ids).any()]
    return files, np.setdiff1d(ids, union(list(held.values())))


def _attempt(url: str, release: str, names: Names, ids: Ids, session: Session) -> _Answer:
    form = {
        "RETRIEVAL_TYPE": names.retrieval_type,
        "RELEASE": names.release,
        "ID": ",".join(map(str, ids)),
        "FORMAT": "csv",
        "VALID_DATA": "false",  # keep rejected epochs, which are detections too
        **({"DATA_STRUCTURE": names.data_structure} if names.data_structure else {}),
    }
    data = read_answer(session, url, form)
    file = FileBytes(_file_name(release, ids, data), data)
    try:
        parts = [] if _is_empty(file) else list(read_light_curves(file))
    except MissingSourceId as error:
        raise TooMany(url, "with a light curve that does not name its star", len(ids) // 2) from error
    except InputError as error:
        raise BadAnswer(str(error).replace(file.name, "the answer")) from error
    if other := {name for part in parts for name in part.origin.releases} - {release}:
        raise Refused(url, f"with light curves of {min(other).upper()}, when asked for {release.upper()}")
    if products := {part.origin.product for part in parts} - {""}:
        raise Refused(url, f"with {min(products)}, when asked for light curves")
    stars = union([part.records["source_id"] for part in parts])
    if not np.isin(stars, ids).all():
        raise BadAnswer("the answer holds stars that were not asked for")
    return _Answer(file, stars)


def _file_name(release: str, ids: Ids, data: bytes) -> str:
    """It states the release and, for one star, the id: a plain CSV may have neither."""
    stars = f"{ids[0]}-{ids[-1]}_{hashlib.sha256(ids.tobytes()).hexdigest()[:8]}" if len(ids) > 1 else ids[0]
    ending = "zip" if data.startswith(b"PK") else "gz" if data.startswith(b"\x1f\x8b") else "csv"
    return f"{_PREFIX}{release.upper()}_{stars}.{ending}"


def _is_empty(file: FileBytes) -> bool:
    """Whether the answer holds nothing. One that stops short, or is a web page, is a `BadAnswer`."""
    if file.name.endswith(".zip"):
        try:
            return not any(member.file_size for member in zipfile.ZipFile(BytesIO(file.data)).infolist())
        except zipfile.BadZipFile as error:
            raise BadAnswer("the answer is not a whole zip file") from error
    if file.name.endswith(".csv") and file.data.strip():
        if file.data.lstrip().startswith(b"<"):
            words = message_in(file.data[: 1 << 16].decode(errors="replace"))
            raise BadAnswer(f"the answer is a web page: {words[:200]!r}")
        if not file.data.endswith(b"\n"):
            raise BadAnswer("the answer stops in the middle of a row")
    return not file.data.strip()
