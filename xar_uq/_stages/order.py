"""The stages of a fit. They are learned in this order, and a forecast goes through them in it."""

from xar_uq._stages.bounds.censoring import Censoring
from xar_uq._stages.bounds.recalibration import BoundRecalibration
from xar_uq._stages.bounds.truncation import Truncation
from xar_uq._stages.centre import Centre
from xar_uq._stages.contract.kinds import Stage
from xar_uq._stages.extrapolation import Extrapolation
from xar_uq._stages.far_tail import FarTail
from xar_uq._stages.missing_inputs.stage import MissingInputs
from xar_uq._stages.missing_models import MissingModels, MissingModelsCentre, MissingModelsVariance
from xar_uq._stages.point_masses import PointMassProbability, PointMassValues
from xar_uq._stages.recalibration.stage import LevelRecalibration
from xar_uq._stages.recent.stage import RecentErrors
from xar_uq._stages.rounding import Rounding, SheppardCorrection
from xar_uq._stages.series_effects.climatology import ClimatologyBlend
from xar_uq._stages.series_effects.network_mean import NetworkMean
from xar_uq._stages.series_effects.random_effects import PrimarySeriesEffects, ResidualSeriesEffects
from xar_uq._stages.series_effects.scale import SeriesScale
from xar_uq._stages.series_effects.shared_slopes import SharedSlopes
from xar_uq._stages.series_effects.spread import LocalSpread
from xar_uq._stages.shape.indices import Skew, Tails
from xar_uq._stages.shape.stage import Shape
from xar_uq._stages.sigma import Sigma
from xar_uq._stages.support.stage import Support
from xar_uq._stages.uncertainty import FitUncertainty

STAGES: tuple[type[Stage], ...] = (
    Support,  # where there were training data
    # Steps and wrappers give each row its parameters.
    PointMassProbability,  # of an error that repeats exactly
    NetworkMean,  # the slope between times, if it is not that between places
    ClimatologyBlend,  # takes a forecast without skill back to the climatology
    PrimarySeriesEffects,  # each series' own part of the centre, if its rows leave no doubt
    SharedSlopes,  # the slopes that they share, if a line does most of what a curve would
    Centre,
    ResidualSeriesEffects,  # or else as far as the centre leaves one
    SeriesScale,
    MissingModels,  # of a blend
    Sigma,
    Skew,  # these two order the rows, for Shape
    Tails,
    Extrapolation,  # wraps all of the above, beyond the training range
    FitUncertainty,
    MissingInputs,  # wraps all of the above, for rows that lack an input
    LocalSpread,
    MissingModelsCentre,
    MissingModelsVariance,
    # A filter changes the parameters by the errors so far.
    RecentErrors,
    # Links turn a Gaussian with those parameters into the forecast.
    Shape,
    LevelRecalibration,  # lets the chances depend on the value, and not only on the error
    SheppardCorrection,
    PointMassValues,
    Censoring,
    BoundRecalibration,
    Truncation,
    FarTail,
    Rounding,
)
