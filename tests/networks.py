"""Spend less on networks, which take most of a fit's time, where they are not the subject."""

import zlib
from dataclasses import astuple, replace
from unittest import mock

import numpy as np

import xar_uq

_fit, _known = xar_uq.MLP.fit, {}


def _remembered(network, training):
    objective = training.objective
    parts = training.features.matrix, training.blocks, *astuple(objective)
    sums = (zlib.crc32(np.asarray(part).tobytes()) for part in parts)
    key = network, type(objective), training.seed, *sums
    if key not in _known:
        _known[key] = _fit(network, training)
    return _known[key]


def _brief(network, training):
    return _remembered(replace(network, max_steps=network.max_steps or 240), training)


def shared():
    """A context in which each task is trained once. No test of repeatability may use it."""
    return mock.patch.object(xar_uq.MLP, "fit", _remembered)


def brief():
    """The same, with a twelfth of the steps. That is enough for a smooth curve."""
    return mock.patch.object(xar_uq.MLP, "fit", _brief)
