"""When two labels are the same: the one rule for groups, categories and series.

Two labels are the same if they are spelt alike. Failing that, they are the same if they agree once
padding, letter case, leading zeros and digits beyond single precision are set aside, unless the
training data had several that agree in that way.
"""

import datetime
import re
from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence

import numpy as np
import pandas as pd

from xar_uq._base.arrays import Array
from xar_uq._base.errors import listing, warn

_DECIMAL = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)")
_BOOLEANS = {"false": "0", "true": "1"}  # a gap turns them into numbers


def spelt(label: object) -> str:
    """A label as text that no version of NumPy or pandas changes. A missing one is empty."""
    if isinstance(label, tuple):
        return "\0".join(map(spelt, label))
    if isinstance(label, bytes):
        return label.decode(errors="replace")
    if pd.isna(label) is True:
        return ""
    if isinstance(label, float | np.floating):
        return np.format_float_positional(float(label), trim="-")
    if isinstance(label, np.datetime64 | datetime.date):
        return pd.Timestamp(label).isoformat().removesuffix("T00:00:00")
    if isinstance(label, np.timedelta64 | datetime.timedelta):
        return f"{spelt(pd.Timedelta(label) / pd.Timedelta(hours=1))} h"
    return str(label)


def folded(text: str) -> str:
    """What is left of a spelt label once the differences that seldom matter are set aside."""
    if "\0" in text.strip("\0"):
        return "\0".join(map(folded, text.split("\0")))
    text = " ".join(text.strip("\0").split()).casefold()
    if not _DECIMAL.fullmatch(text):
        return _BOOLEANS.get(text, text)
    whole, _, fraction = text.partition(".")
    if not fraction.strip("0"):
        return str(int(whole.rstrip("+-") or 0))
    return np.format_float_positional(np.float32(text), trim="-")


def lookalikes(labels: Iterable[str]) -> list[list[str]]:
    """The sets of different spelt labels that fold into one."""
    alike = defaultdict(list)
    for label in sorted(set(labels)):
        alike[folded(label)].append(label)
    return [own for own in alike.values() if len(own) > 1]


def warn_of_lookalikes(name: Hashable, labels: Iterable[str]) -> None:
    """Numbers that differ only in their last digits need no remark."""
    for own in lookalikes(labels):
        if not all(map(_DECIMAL.fullmatch, own)) or len({*map(float, own)}) < len(own):
            warn(
                f"{name!r} has labels that differ only in padding, letter case or zeros, such as "
                f"{listing(own)}. They were kept apart. If they are one, spell them alike."
            )
            return


def positions_among(known: Sequence[object], labels: Iterable[object]) -> Array:
    """Where each label stands among the known ones, or −1."""
    exact = {spelt(label): place for place, label in enumerate(known)}
    texts = [spelt(label) for label in labels]
    loose: dict[str, int] = {}
    if not exact.keys() >= set(texts):
        for text, place in exact.items():
            loose[folded(text)] = -1 if folded(text) in loose else place
    return np.array([exact[t] if t in exact else loose.get(folded(t), -1) for t in texts], np.intp)


def report_unknown(problem: str, known: Iterable[object], *, is_new_place: bool) -> None:
    """Refuse labels that were not fitted, unless they are places beside known ones.

    Networks gain stations, and one of those must not stop the forecast for all the others.
    """
    opening = f"{problem}. Known: {listing(known)}."
    if not is_new_place:
        raise ValueError(f"{opening} Select among those, or refit with the new labels.")
    warn(f"{opening} Those points are taken as missing. To forecast them, refit with them.")
