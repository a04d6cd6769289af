"""Which rows of a file are one track, however its id was typed."""

import unicodedata

import numpy as np
import pandas as pd

from ccmpc_gym.checks import Array
from ccmpc_gym.tracks.cells import as_floats
from ccmpc_gym.tracks.table import place

_JUMP = 3.0  # times the top speed under either spelling
_MOST_NAMED = 5


def track_numbers(cells: pd.Series, samples: Array) -> tuple[np.ndarray, list[str]]:
    """A number for each row's id, and what the user must be told of them.

    1, 1.0 and 1e0 are one id. So are names that differ only in case, Unicode form or a final
    dot, unless their `samples`, each a time and a place, do not join up.
    """
    is_text = cells.dtype.kind not in "iuf"
    for label in cells.index[cells.str.lower().isin(["", "nan"]) if is_text else cells.isna()][:1]:
        raise ValueError(f"{place(cells.index, label)}: the id is missing")
    codes, spellings = pd.factorize(cells)
    if not is_text:
        return codes, []
    names = pd.Series(spellings, dtype=object)
    values = as_floats(names)
    whole = (np.abs(values) < 2**53) & (values == np.trunc(values)) & ~names.str.contains("_")
    names[whole] = [str(int(value)) for value in values[whole]]
    numbers, spellings = pd.factorize(names)
    codes, apart = numbers[codes], []
    folded = pd.factorize(pd.Series([_folded(name) for name in spellings]))[0]
    doubtful = np.flatnonzero(np.bincount(folded)[folded[codes]] > 1)
    for rows in pd.Series(doubtful).groupby(folded[codes[doubtful]]).indices.values():
        own = codes[doubtful[rows]]
        if _join_up(own, samples[doubtful[rows]]):
            codes[doubtful[rows]] = own[0]
        else:
            apart.append(_listed(list(spellings[np.unique(own)])))
    more = f", and {len(apart) - _MOST_NAMED} more" * (len(apart) > _MOST_NAMED)
    notice = (
        f"These ids differ only in how they are typed, but are in different places, so each is a "
        f"track of its own: {'; '.join(apart[:_MOST_NAMED])}{more}. Rename them if that is wrong."
    )
    return codes, [notice] * bool(apart)


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKD", unicodedata.normalize("NFKD", name).casefold()).rstrip(".")


def _listed(names: list[str]) -> str:
    look_alike = len({unicodedata.normalize("NFC", name) for name in names}) < len(names)
    return " and ".join(f"{name!a:.40}" if look_alike else f"{name!r:.40}" for name in names[:5])


def _join_up(spellings: np.ndarray, samples: Array) -> bool:
    """Whether as one track, it is nowhere much faster than under each spelling alone."""
    order = np.lexsort((samples[:, 0], spellings))
    apart = _speeds(samples[order])[np.diff(spellings[order]) == 0]
    fastest = _speeds(samples[samples[:, 0].argsort(kind="stable")]).max()
    return bool(fastest < np.inf and (not apart.size or fastest <= _JUMP * apart.max()))


def _speeds(samples: Array) -> Array:
    """Infinite between two places at one time."""
    ways = np.linalg.norm(np.diff(samples[:, 1:], axis=0), axis=1)
    with np.errstate(divide="ignore"):
        return np.divide(ways, np.diff(samples[:, 0]), out=np.zeros(len(ways)), where=ways > 0)
