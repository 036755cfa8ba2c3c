"""Telling the user which keys keep rows apart, where that spoils a report."""

from collections import defaultdict

from hhqec.base.errors import InputError
from hhqec.reports.series import Series

_PANELS_PER_PLOT = 4


def check_size(all_series: list[Series], most_plots: int) -> None:
    """Refuse before drawing more than anyone would look at."""
    plots = len({(series.noise, series.problem_settings) for series in all_series})
    if plots <= most_plots and len(all_series) <= _PANELS_PER_PLOT * most_plots:
        return
    values = _values(all_series)
    keys = sorted(values, key=lambda key: -len(values[key]))[:3] or ["decoder"]
    counts = ", ".join(f"{key} has {len(values[key])} values" for key in keys if key in values)
    raise InputError(
        f"These rows make {plots} plots of {len(all_series)} series in all: {counts or 'there are many decoders'}. "
        f"Add ignore=[{keys[0]}] if that is no setting, choose rows with where=[{keys[0]}=...], or raise max_plots=."
    )


def split_notes(all_series: list[Series]) -> list[str]:
    """Name the keys that leave a decoder's series unable to cross, where its rows together could."""
    by_decoder: dict[tuple[str, str], list[Series]] = defaultdict(list)
    for series in all_series:
        by_decoder[series.noise, series.decoder].append(series)
    blamed: set[str] = set()
    for siblings in by_decoder.values():
        places = set().union(*map(_places, siblings))
        for lone in (series for series in siblings if _can_cross(places) and not _can_cross(_places(series))):
            # The nearest sibling with other places tells which keys stand in the way.
            differences = [_values([lone, other]) for other in siblings if _places(other) - _places(lone)]
            nearest = min(differences, key=len)
            blamed.update(nearest)
    if not blamed:
        return []
    keys = sorted(blamed)
    return [
        f"Some series have no crossing because rows that differ in {' or '.join(keys)} are kept apart. "
        f"If that is no setting of the experiment, add ignore=[{','.join(keys)}]."
    ]


def _values(all_series: list[Series]) -> dict[str, set[str | None]]:
    """Collect the values of each key that is not the same in all the series."""
    settings = [dict(series.settings) | {"noise": series.noise} for series in all_series]
    values = {key: {each.get(key) for each in settings} for key in sorted(set().union(*settings))}
    return {key: found for key, found in values.items() if len(found) > 1}


def _places(series: Series) -> set[tuple[float | None, float]]:
    return {(d, point.p) for d, points in series.curves.items() for point in points}


def _can_cross(places: set[tuple[float | None, float]]) -> bool:
    distances = [d for d, _ in places if d is not None]
    return sum(distances.count(d) > 1 for d in set(distances)) > 1
