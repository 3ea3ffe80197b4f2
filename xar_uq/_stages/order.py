"""The stages of the model, in the order in which they are fitted and applied to a forecast.

With f the deterministic forecast and x the inputs, an observation is modelled as

    y = f + centre(x) + σ(x) z,    z ~ F.

Each stage learns one part of that, from the cross-validated forecasts of the stages before it. A
fit leaves out the stages that its options do not ask for. With the default options of ``fit``, the
centre is zero and F is Gaussian, as in Camporeale, Chu, Agapitov and Bortnik (2019).

A *series* is one run of errors through time, such as a station's. A *blend* is a weighted sum of
several forecast models.

Errors (observed − forecast), their *centre* (the conditional bias) and σ are on the model's scale,
that is, after any transform.
"""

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
    Support,  # records where there were training data, and changes no forecast
    # Steps and wrappers give each row its parameters, from its inputs.
    PointMassProbability,  # the probability of an error that repeats exactly
    NetworkMean,  # the slope between times, if it differs from the slope between stations
    ClimatologyBlend,  # shrinks a forecast without skill toward the climatology
    PrimarySeriesEffects,  # each series' own part of the centre, if its rows determine that well
    SharedSlopes,  # the slopes that all series share, if a line does most of what a curve would
    Centre,  # the bias, as a function of the inputs
    ResidualSeriesEffects,  # each series' own part of what the centre leaves
    SeriesScale,  # the size of each series' errors, if those differ widely
    MissingModels,  # a wider σ where a blend lacks some of its models
    Sigma,  # the spread, as a function of the inputs
    Skew,  # an index of the errors' skew, along which Shape may vary
    Tails,  # an index of the weight of their tails, along which Shape may vary
    Extrapolation,  # wraps all of the above, beyond the training range
    FitUncertainty,  # a wider σ where the training data are few
    MissingInputs,  # wraps all of the above, for rows that lack an input
    LocalSpread,  # each series' own factor on σ
    MissingModelsCentre,  # keeps the wider σ for missing models from moving a censored mean
    MissingModelsVariance,  # tells RecentErrors which part of σ² the missing models add
    # A filter adjusts the parameters by the errors observed so far.
    RecentErrors,
    # Links turn a Gaussian with those parameters into the forecast distribution.
    Shape,  # the empirical distribution F
    LevelRecalibration,  # lets probabilities depend on the value, and not only on the error
    SheppardCorrection,  # takes the variance of rounding out of σ
    PointMassValues,  # the errors that repeat exactly
    Censoring,  # puts the probability beyond a bound on that bound
    BoundRecalibration,  # corrects the probability of being on a bound
    Truncation,  # keeps within limits that no observation reaches
    FarTail,  # thins the far tail of an amount
    Rounding,  # rounds to the values that can be reported
)
