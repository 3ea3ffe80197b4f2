"""Pictures of a probabilistic forecast, of its standard deviation σ, and of its verification.

Each function draws on ``ax``, or on a new figure, and returns what it drew. Colours are safe
for colour-blind readers, and names and units are shown as plain text.
"""

from xar_uq.plot._calibration import pit, reliability
from xar_uq.plot._comparison import comparison
from xar_uq.plot._dial import lmlt
from xar_uq.plot._events import event_reliability
from xar_uq.plot._folds import folds
from xar_uq.plot._histograms import error_histogram, histogram2d
from xar_uq.plot._overview import overview
from xar_uq.plot._profiles import profiles
from xar_uq.plot._series import timeseries

__all__ = [
    "comparison",
    "error_histogram",
    "event_reliability",
    "folds",
    "histogram2d",
    "lmlt",
    "overview",
    "pit",
    "profiles",
    "reliability",
    "timeseries",
]
