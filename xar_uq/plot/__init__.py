"""Pictures of σ and of its verification.

Each function draws on ``ax``, or on a new figure, and returns what it drew. Colours are safe
for colour-blind readers, and names and units are shown as plain text.
"""

from xar_uq.plot._calibration import pit, reliability
from xar_uq.plot._dial import lmlt
from xar_uq.plot._histograms import error_histogram, histogram2d
from xar_uq.plot._overview import overview
from xar_uq.plot._series import timeseries

__all__ = [
    "error_histogram",
    "histogram2d",
    "lmlt",
    "overview",
    "pit",
    "reliability",
    "timeseries",
]
