"""Decide when two labels are the same, by one rule for groups, categories and series.

New data often spell a label differently from the training data: ``" osl"`` for ``"OSL"``, or
``1492`` for ``"01492"``. So two labels are the same if their canonical text is equal. Failing that,
they are the same if their *normalised* text is equal, which sets aside padding, letter case,
leading zeros and digits beyond single precision. That second rule does not apply where several
labels of the training data have one normalised text.
"""

import datetime
import re
from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence

import numpy as np
import pandas as pd

from xar_uq._base.arrays import Array
from xar_uq._base.errors import quoted_list, warn

_DECIMAL = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)")
_BOOLEANS = {"false": "0", "true": "1"}  # a missing value turns a column of booleans into numbers
_SEPARATOR = "\0"  # between the parts of a tuple, such as a MultiIndex's label


def canonical_text(label: object) -> str:
    """Return a label's canonical text, which no version of NumPy or pandas changes.

    A missing label is the empty string, and 3.0 is "3".
    """
    if isinstance(label, tuple):
        return _SEPARATOR.join(map(canonical_text, label))
    if isinstance(label, bytes):
        return label.decode(errors="replace")
    if pd.isna(label) is True:
        return ""
    if isinstance(label, float | np.floating):
        return np.format_float_positional(float(label), trim="-")
    if isinstance(label, np.datetime64 | datetime.date):
        return pd.Timestamp(label).isoformat().removesuffix("T00:00:00")
    if isinstance(label, np.timedelta64 | datetime.timedelta):
        hours = pd.Timedelta(label) / pd.Timedelta(hours=1)
        return f"{canonical_text(hours)} h"
    return str(label)


def normalised_text(text: str) -> str:
    """Normalise a label's canonical text, so that spellings of one label become equal.

    Padding, letter case, leading zeros and a fraction's digits beyond single precision are removed.
    """
    unpadded = text.strip(_SEPARATOR)  # fixed-width strings are padded with the same character
    if _SEPARATOR in unpadded:
        return _SEPARATOR.join(map(normalised_text, text.split(_SEPARATOR)))
    text = " ".join(unpadded.split()).casefold()
    if not _DECIMAL.fullmatch(text):
        return _BOOLEANS.get(text, text)
    integer_part, _, fraction = text.partition(".")
    if not fraction.strip("0"):  # an integer keeps all its digits, since it may be a long id
        return str(int(integer_part.rstrip("+-") or 0))
    return np.format_float_positional(np.float32(text), trim="-")


def lookalikes(labels: Iterable[str]) -> list[list[str]]:
    """Return each set of two or more labels, in canonical text, that are equal once normalised."""
    by_normalised = defaultdict(list)
    for label in sorted(set(labels)):
        by_normalised[normalised_text(label)].append(label)
    return [spellings for spellings in by_normalised.values() if len(spellings) > 1]


def warn_of_lookalikes(name: Hashable, labels: Iterable[str]) -> None:
    """Warn once if the training labels of the variable ``name`` may spell one label in two ways.

    Distinct numbers that differ only beyond single precision need no warning.
    """
    for spellings in lookalikes(labels):
        are_numbers = all(map(_DECIMAL.fullmatch, spellings))
        are_distinct_numbers = are_numbers and len(set(map(float, spellings))) == len(spellings)
        if not are_distinct_numbers:
            warn(
                f"{name!r} has labels that differ only in padding, letter case or zeros, such as "
                f"{quoted_list(spellings)}. They were kept apart. If they are one, "
                "spell them alike."
            )
            return


def indices_among(reference: Sequence[object], labels: Iterable[object]) -> Array:
    """Return the index of each label among the ``reference`` labels, (label,), or −1 if absent.

    A label with no exact match is matched by its normalised text, if that fits only one reference.
    """
    exact = {canonical_text(label): index for index, label in enumerate(reference)}
    texts = [canonical_text(label) for label in labels]
    normalised: dict[str, int] = {}
    if not exact.keys() >= set(texts):
        for text, index in exact.items():
            key = normalised_text(text)
            is_ambiguous = key in normalised
            normalised[key] = -1 if is_ambiguous else index
    indices = [
        exact[text] if text in exact else normalised.get(normalised_text(text), -1)
        for text in texts
    ]
    return np.array(indices, np.intp)


def report_unknown(problem: str, fitted_labels: Iterable[object], *, is_new_station: bool) -> None:
    """Raise for labels that were not seen in fitting, or only warn if they are new stations.

    Networks gain stations, and a new one must not stop the forecast for all the others.

    Parameters
    ----------
    problem
        The message's first sentence, without its full stop. It names the unknown labels.
    fitted_labels
        The labels that the model knows.
    is_new_station
        Whether the unknown labels are stations, and come beside stations that the model knows.
    """
    opening = f"{problem}. Known: {quoted_list(fitted_labels)}."
    if not is_new_station:
        raise ValueError(f"{opening} Select among those, or refit with the new labels.")
    warn(f"{opening} Those points are taken as missing. To forecast them, refit with them.")
