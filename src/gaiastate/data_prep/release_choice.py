"""Which release some light curves are from, and what the user must be told about that."""

from gaiastate.data_prep.ingest import Findings
from gaiastate.errors import InputError, notice
from gaiastate.progress import say
from gaiastate.spacecraft.releases import RELEASES, Release, get_release

_LIGHT_TIME = 0.01  # days by which a barycentric time may overrun a release


def choose_release(data: Findings, chosen: Release | None, first_input: str) -> tuple[Release, Release]:
    """The release to prepare, and the one that the data show. Data with no transit are refused."""
    _check_products(data, first_input)
    stated = {name: file for name, file in data.signs.items() if name in RELEASES}
    draft = data.signs.get("dr4_columns")
    _refuse_mixed(({"dr4": draft} if draft and stated and not chosen else {}) | stated)
    shown = _shown(data, stated)
    release = chosen or shown
    if stated and release.end > shown.end:
        raise InputError(f"{stated[shown.name]}: is from {shown.name.upper()}, not {release.name.upper()}")
    ours, file = release.name.upper(), draft or stated.get(shown.name, first_input)
    if release.end < get_release("dr4").end and (draft or shown.end >= get_release("dr4").end):
        notice(
            f"{file}: looks like data of DR4 or later, but is prepared as {ours}, as asked. Later transits "
            f"are left out, and its source ids and detections are still not those of {ours}"
        )
    elif "new_solution" in data.signs and release.name in ("dr2", "dr3") and not chosen:
        notice(
            f"{data.signs['new_solution']}: its solution_id is neither DR2's nor DR3's, but it is taken for "
            f"{ours} by its dates; if it is DR4's, give --release dr4"
        )
    elif not stated and not chosen:
        signs = "columns and dates" if draft else "dates"
        say(f"The light curves name no release; by their {signs} they are taken for {ours}")
    if "flux_only" in data.signs and release.zero_point is None:
        notice(
            f"{data.signs['flux_only']}: has no magnitudes, so they come from its fluxes by DR3's zero point"
        )
    return release, shown


def _check_products(data: Findings, first_input: str) -> None:
    product = next(iter(data.products), "")
    if not data.records_by_input.total():
        if product:
            raise InputError(f"{data.signs[product]}: holds {product}, not a light curve")
        raise InputError(f"{first_input}: holds no G-band transits")
    if product:
        more = data.products.total() - 1
        others = f", and so {'are' if more > 1 else 'is'} {more:,} more of {', '.join(data.products)}" * bool(
            more
        )
        notice(f"{data.signs[product]}: holds {product}, not a light curve; it is skipped{others}")


def _refuse_mixed(stated: dict[str, str]) -> None:
    if len(stated) > 1:
        (early, first), (late, second) = sorted(stated.items())[:2]
        raise InputError(
            f"{first}: is from {early.upper()}, but {second} is from {late.upper()}; prepare each release "
            "apart, since their source ids and spans differ"
        )


def _shown(data: Findings, stated: dict[str, str]) -> Release:
    """The release that the files name or, failing that, the first that fits their columns and dates."""
    reaching = [release for release in RELEASES.values() if data.latest <= release.end + _LIGHT_TIME]
    for name, file in stated.items():
        if get_release(name) not in reaching:
            raise InputError(f"{file}: is from {name.upper()}, but other transits given are later than that")
        return get_release(name)
    if "dr4_columns" in data.signs:
        reaching = [release for release in reaching if release.end >= get_release("dr4").end]
    return reaching[0] if reaching else get_release("mission")
