"""Decides which rows of a file are one track, however its id was typed."""

import unicodedata

import numpy as np
import pandas as pd

from ccmpc_gym.checks import Array, Integers
from ccmpc_gym.tracks.cells import as_floats
from ccmpc_gym.tracks.table import row_name

_LARGEST_EXACT = 2**53  # a float holds every whole number below this
_JUMP = 3.0  # a speed of this many times the top speed under any one spelling is a jump
_MOST_LISTED = 5  # of the ids in a notice


def track_ids(cells: pd.Series, ticks: Array, points: Array) -> tuple[Integers, list[str]]:
    """Give each row the number of its track.

    1, 1.0 and 1e0 are one id. So are names that differ only in case, in Unicode form or in a final
    dot, unless their samples do not join up to one track.

    Args:
        cells: (K,) the id column of a `Table`.
        ticks: (K,) each row's frame or time.
        points: (K, d) each row's position.

    Returns:
        The numbers (K,), and any notice that the user must see about them.
    """
    is_text = cells.dtype.kind not in "iuf"
    is_missing = cells.str.lower().isin(["", "nan"]) if is_text else cells.isna()
    if is_missing.any():
        label = cells.index[is_missing][0]
        raise ValueError(f"{row_name(cells.index, label)}: the id is missing")
    ids, spellings = pd.factorize(cells)
    if not is_text:
        return ids, []

    new_ids, spellings = pd.factorize(_with_plain_integers(spellings))
    ids = new_ids[ids]
    kept_apart = []
    for rows in _rows_with_similar_ids(ids, spellings):
        if _are_one_track(ids[rows], ticks[rows], points[rows]):
            ids[rows] = ids[rows[0]]
        else:
            kept_apart.append(_listed(list(spellings[np.unique(ids[rows])])))
    return ids, [_notice(kept_apart)] if kept_apart else []


def _with_plain_integers(spellings: pd.Index) -> pd.Series:
    """Return the spellings, with each whole number written in one way: "1" for "1.0" or "1e0"."""
    names = pd.Series(spellings, dtype=object)
    values = as_floats(names)
    is_whole = (np.abs(values) < _LARGEST_EXACT) & (values == np.trunc(values))
    is_whole = is_whole & ~names.str.contains("_")  # Python reads "1_0" as 10
    names[is_whole] = [str(int(value)) for value in values[is_whole]]
    return names


def _rows_with_similar_ids(ids: Integers, spellings: pd.Index) -> list[Integers]:
    """Return the rows of each group of two or more spellings that fold to the same name."""
    group_of_spelling, _ = pd.factorize(pd.Series([_folded(name) for name in spellings]))
    spellings_in_group = np.bincount(group_of_spelling)
    group_of_row = group_of_spelling[ids]
    rows = np.flatnonzero(spellings_in_group[group_of_row] > 1)
    groups = pd.Series(rows).groupby(group_of_row[rows]).indices
    return [rows[members] for members in groups.values()]


def _folded(name: str) -> str:
    """Return `name` with no differences of case or Unicode form, and with no final dot."""
    caseless = unicodedata.normalize("NFKD", name).casefold()
    return unicodedata.normalize("NFKD", caseless).rstrip(".")


def _are_one_track(ids: Integers, ticks: Array, points: Array) -> bool:
    """Return whether the samples, as one track, never move much faster than each id's own do."""
    by_id = np.lexsort((ticks, ids))
    same_id = np.diff(ids[by_id]) == 0
    speeds_apart = _speeds(ticks[by_id], points[by_id])[same_id]
    by_time = ticks.argsort(kind="stable")
    top_speed_joined = _speeds(ticks[by_time], points[by_time]).max()
    if not top_speed_joined < np.inf:
        return False
    return bool(speeds_apart.size == 0 or top_speed_joined <= _JUMP * speeds_apart.max())


def _speeds(ticks: Array, points: Array) -> Array:
    """Return the speed from each sample to the next. It is inf between two places at one time."""
    distances = np.linalg.norm(np.diff(points, axis=0), axis=1)
    speeds = np.zeros(len(distances))
    with np.errstate(divide="ignore"):
        return np.divide(distances, np.diff(ticks), out=speeds, where=distances > 0)


def _listed(spellings: list[str]) -> str:
    """Return the spellings in words, with escapes if two would otherwise look the same."""
    look_alike = len({unicodedata.normalize("NFC", name) for name in spellings}) < len(spellings)
    quote = ascii if look_alike else repr
    return " and ".join(f"{quote(name):.40}" for name in spellings[:_MOST_LISTED])


def _notice(kept_apart: list[str]) -> str:
    listed = "; ".join(kept_apart[:_MOST_LISTED])
    if len(kept_apart) > _MOST_LISTED:
        listed += f", and {len(kept_apart) - _MOST_LISTED} more"
    return (
        f"These ids differ only in how they are typed, but are in different places, so each is a "
        f"track of its own: {listed}. Rename them if that is wrong."
    )
