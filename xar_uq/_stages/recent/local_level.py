"""Follow a persistent shift in the errors' level or scale, even if training had none.

This is the second step of the stage of recent errors. It works on z = (error − centre) / σ, the
standardised residual of the forecast from the inputs alone. The shift that it finds holds for every
lead alike, and is taken off z before anything else is learned from z.

The method is nearest to a bank of EWMA control charts (Roberts, 1959). z is averaged exponentially
over 8, 32, 128, 512 and 2,048 *cycles*, where a cycle is the interval at which new errors become
known. While every mean is within the noise that training showed, nothing has changed. Otherwise::

    shift = belief × (m₃₂ + J (m₈ − m₃₂))

The belief rises from 0 to 1 with the most significant of the means. J is a James–Stein factor, so
the fastest mean counts as far as it differs from the next by more than its noise. The logarithm of
the scale is followed in the same way.

A network's shift is found from all its series together, and each series' further shift from how it
differed from the others at the time. So a series that is new, or was silent, has the network's at
once. The constants were chosen on splits of real training years, with and without a step.

An axis ``point`` runs over the *entering* rows, whose errors are now being added to the running
sums, and then over the *queries*, which are the rows to forecast.

A *series* is one run of errors through time, such as a station's at one lead.
"""

from typing import NamedTuple

import numpy as np

from xar_uq._base.arrays import Array
from xar_uq._stages.recent.estimates import Estimates, usual_weights
from xar_uq._stages.recent.memory import RunningSums
from xar_uq._stages.recent.timing import Timing

# The time constants, in cycles. The first two estimate a shift, and all of them detect it.
_TIME_CONSTANTS = 8 * 4.0 ** np.arange(5)

# The numbers of standard errors between which the belief in a shift rises from 0 to 1.
_NETWORK_THRESHOLDS = 1.0, 3.0
_SERIES_THRESHOLDS = 2.0, 4.0  # higher, since many series are tested
_RECALIBRATION_THRESHOLDS = 0.5, 2.0  # lower, since a false alarm in the final σ costs less

_STALE_CYCLES = 16.0  # after about so long without an error, a shift needs more evidence
_STALE_PENALTY = 2.5  # the further standard errors that it then needs
_FAST_MEAN_MARGIN = 1.5  # standard errors by which the fastest mean must differ from the next
_LEAST_NOISE = 0.05  # in σ or in log σ, so that a negligible shift is never significant
_STEADY_PRIOR = 0.02  # in σ²: how firmly a bias is presumed steady in the errors' units
_LOG_SCALE_RANGE = -5.0, 12.0  # a guard, short of the size that screening always rejects
_LARGEST_SQUARE = 9  # of a final standardised error, which so counts as at most 3 σ
_POINTS_FOR_NOISE = 20_000
_GAUSSIAN_999 = 3.3  # the 99.9th percentile of the size of a standard Gaussian


class Change(NamedTuple):
    """A persistent change of the errors, as it is known at each of some points."""

    level: Array  # the shift of the centre, in σ
    scale: Array  # the factor on σ


class _MovingMeans(NamedTuple):
    """Exponentially weighted means of some quantities, at each time constant.

    Attributes
    ----------
    values : (quantity, time constant, point)
    weights : (time constant, point)
        The sum of the weights, in rows.
    ages : (point,)
        Of the newest row in the means.
    retention : (point,)
        One, and falling to zero when the newest row is very old.
    """

    values: Array
    weights: Array
    ages: Array
    retention: Array

    def log_ratios(self, usual: float) -> Array:
        """Return the (time constant, point) log of the first quantity over its usual mean.

        The usual mean counts as one more row, so a mean of no rows gives zero.
        """
        return np.log((self.values[0] / usual * self.weights + 1) / (self.weights + 1))


class _Level(NamedTuple):
    """A bias, which is steady in the errors' units or else in σ, whichever the rows bear out.

    Attributes
    ----------
    mean_z, mean_inverse_sigma : (..., point)
        The means of z and of 1/σ, with σ as a multiple of its median in training.
    steadiness : (point,)
        From 0 if the bias is a steady multiple of σ, to 1 if it is steady in the errors' units.
    """

    mean_z: Array
    mean_inverse_sigma: Array
    steadiness: Array

    @classmethod
    def of(cls, means: _MovingMeans) -> "_Level":
        """Estimate the steadiness from the means of z, u, z u and u², where u is 1/σ.

        A bias b that is steady in the errors' units makes z = b u. So z is regressed on b u at the
        two fastest time constants, and the slope is one for such a bias and zero for the other.
        """
        z, u, zu, uu = means.values[:, :2]
        bias = z / np.maximum(u, 1e-12)
        covariance = (bias * (zu - z * u)).sum(axis=0) + _STEADY_PRIOR
        variance = (bias**2 * np.maximum(uu - u * u, 0)).sum(axis=0) + _STEADY_PRIOR
        # A slope within a quarter of either end counts as that end.
        steadiness = np.clip(2 * covariance / variance - 0.5, 0, 1)
        return cls(means.values[0], means.values[1], steadiness)

    def conversion_to(self, inverse_sigma: Array) -> Array:
        """Return the factor from the mean z to the level at other (point,) values of 1/σ."""
        in_past = np.maximum(1 + self.steadiness * (self.mean_inverse_sigma - 1), 1e-12)
        return np.asarray((1 + self.steadiness * (inverse_sigma - 1)) / in_past)


class _LevelPart(NamedTuple):
    """One term of the level: the network's, or each series' difference from that."""

    name: str  # of its sums and estimates in a file
    means: _MovingMeans
    level: _Level
    conversion: Array  # (time constant, point): from the mean z to the level at the point's σ
    thresholds: tuple[float, float]


class LocalLevel:
    """Tracks the level and the scale of the errors in some running sums.

    Parameters
    ----------
    sums
        Holds the rows, which must have been screened, and the queries.
    timing
        The time scales of the training record.
    estimates
        Gives the usual weight and noise of each mean.
    """

    def __init__(self, sums: RunningSums, timing: Timing, estimates: Estimates) -> None:
        self._sums = sums
        self._timing = timing
        self._estimates = estimates
        # The two stretches of the axis of points:
        self._at_entering = slice(sums.entering.size)
        self._at_queries = slice(sums.entering.size, None)

    def changes(self) -> tuple[Change, Change]:
        """Return the change that is known as each row enters, and that known to each query."""
        rows = self._sums.rows
        median_sigma = self._estimates.get("unit", lambda: float(np.median(rows.sigma)))
        inverse_sigma = median_sigma / rows.whole_sigma
        parts = self._level_parts(inverse_sigma)

        # The scale comes first, since the noise of the level's means grows with it.
        rows.deviation[self._sums.entering] = self._deviations(parts, inverse_sigma)
        scale = self._scale()
        level = np.zeros(scale.size)
        for part in parts:
            level += self._significant_shift(
                part.name, part.means, part.level.mean_z, part.thresholds, part.conversion, scale
            )
        return (
            Change(level[self._at_entering], scale[self._at_entering]),
            Change(level[self._at_queries], scale[self._at_queries]),
        )

    def recalibration(self) -> Array:
        """Return a last (query,) factor on σ, for when the finished forecasts were miscalibrated.

        The factor brings the recent mean square of their standardised errors back to its value in
        training.
        """
        squares = np.minimum(self._sums.rows.final_z**2, _LARGEST_SQUARE)
        usual = self._estimates.get("square", lambda: float(squares.mean()) or 1.0)
        means = self._moving_means("score", [squares], pooled=True)
        log_factors = self._significant_shift(
            "score", means, means.log_ratios(usual) / 2, _RECALIBRATION_THRESHOLDS
        )
        return np.exp(log_factors[self._at_queries])

    def _level_parts(self, inverse_sigma: Array) -> list[_LevelPart]:
        """Average z over the network, and then over each of several series what that leaves.

        ``inverse_sigma`` is (row,): the median σ in training over the row's σ.
        """
        entering = self._sums.entering
        at_points = inverse_sigma[np.append(entering, self._sums.queries.rows)]

        def part(name: str, z: Array, thresholds: tuple[float, float], pooled: bool) -> _LevelPart:
            """Average a (row,) z, with what is needed to tell how its bias varies with σ."""
            quantities = [z, inverse_sigma, z * inverse_sigma, inverse_sigma * inverse_sigma]
            means = self._moving_means(name, quantities, pooled=pooled)
            level = _Level.of(means)
            return _LevelPart(name, means, level, level.conversion_to(at_points), thresholds)

        z = self._sums.rows.screened_z
        network = part("level", z, _NETWORK_THRESHOLDS, pooled=True)
        if not self._timing.several_series:
            return [network]
        network_z = self._latest_z("network", inverse_sigma, network.level, pooled=True)
        departures = np.zeros(z.size)
        departures[entering] = z[entering] - network_z
        return [network, part("own level", departures, _SERIES_THRESHOLDS, pooled=False)]

    def _deviations(self, parts: list[_LevelPart], inverse_sigma: Array) -> Array:
        """Return each entering row's distance from the fastest mean, in σ.

        Those distances show the scale whatever the level is. But the mean lags behind a step in the
        level, so none counts as more than twice the move from the series' last row.
        ``inverse_sigma`` is (row,).
        """
        z = self._sums.rows.screened_z[self._sums.entering]
        fastest = np.sum([part.level.mean_z[0] * part.conversion[0] for part in parts], axis=0)
        # The row is itself one of so many in the mean, and has drawn the mean toward it.
        count = parts[-1].means.weights[0, self._at_entering]
        from_mean = np.abs(z - fastest[self._at_entering]) * count / np.maximum(count - 1, 1)
        last_z = self._latest_z("last", inverse_sigma, parts[0].level, pooled=False)
        from_last = 2 * np.abs(z - last_z)
        return np.where(count > 2, np.minimum(from_mean, from_last), from_last)

    def _scale(self) -> Array:
        """Return the (point,) factor on σ, from the mean square root of the deviations.

        A mean of roots suits errors of any size, and gives outliers little say.
        """
        roots = np.sqrt(self._sums.rows.deviation)
        usual = self._estimates.get("root", lambda: float(roots.mean()) or 1.0)
        means = self._moving_means("scale", [roots], pooled=True)
        log_scale = self._significant_shift(
            "scale", means, 2 * means.log_ratios(usual), _NETWORK_THRESHOLDS
        )
        if self._timing.several_series:
            network_roots = np.zeros(roots.size)
            (latest_roots,) = self._latest("network root", [roots], pooled=True)
            network_roots[self._sums.entering] = latest_roots
            means = self._moving_means("own scale", [roots, network_roots], pooled=False)
            series_sum, network_sum = means.values * means.weights + usual
            log_scale += self._significant_shift(
                "own scale", means, 2 * np.log(series_sum / network_sum), _SERIES_THRESHOLDS
            )
        return np.exp(log_scale.clip(*_LOG_SCALE_RANGE))

    def _latest_z(self, name: str, inverse_sigma: Array, level: _Level, *, pooled: bool) -> Array:
        """Return the `_latest` z for each entering row, as it would be at that row's σ.

        ``inverse_sigma`` is (row,), and ``level`` says how a bias varies with σ.
        """
        quantities = [self._sums.rows.screened_z, inverse_sigma]
        latest_z, latest_inverse_sigma = self._latest(name, quantities, pooled=pooled)
        latest = _Level(latest_z, latest_inverse_sigma, level.steadiness[self._at_entering])
        return latest_z * latest.conversion_to(inverse_sigma[self._sums.entering])

    def _latest(self, name: str, quantities: list[Array], *, pooled: bool) -> Array:
        """Return the newest values of some (row,) quantities, as (quantity, entering row).

        If ``pooled``, those are the network's means at the entering row's time. Otherwise they are
        the last values of its series before it.
        """
        step = self._timing.step
        keys = self._sums.pooled_keys if pooled else None
        time_constant = step / 2 if pooled else step / 4  # so short that only one time counts
        keyed = self._sums.add(name, np.array([time_constant]), quantities, keys, longest_gap=step)
        (sums,) = self._sums.read_on_entry(keyed, before=not pooled).sums
        return np.asarray(sums[:-1] / np.maximum(sums[-1], 1e-9))

    def _moving_means(self, name: str, quantities: list[Array], *, pooled: bool) -> _MovingMeans:
        """Average some (row,) quantities over each series, or if ``pooled`` over the network."""
        timing = self._timing
        keys = self._sums.pooled_keys if pooled else None
        time_constants = _TIME_CONSTANTS * timing.cycle
        keyed = self._sums.add(
            name, time_constants, quantities, keys, longest_gap=timing.longest_counted_gap
        )
        at_entering = self._sums.read_on_entry(keyed)
        at_queries = self._sums.read(keyed)
        sums = np.concatenate([at_entering.sums, at_queries.sums], axis=-1)
        ages = np.concatenate([at_entering.ages, at_queries.ages])
        weights = sums[:, -1]
        values = sums[:, :-1].swapaxes(0, 1) / np.maximum(weights, 1e-9)
        return _MovingMeans(values, weights, ages, timing.retention(ages))

    def _significant_shift(
        self,
        name: str,
        means: _MovingMeans,
        shifts: Array,
        thresholds: tuple[float, float],
        conversion: Array | float = 1.0,
        scale: Array | float = 1.0,
    ) -> Array:
        """Combine the shifts at all time constants into one (point,), as far as it is significant.

        Parameters
        ----------
        name
            Of the estimates of the usual weights and noise.
        means
            From which the shifts were derived. They give the weights and the ages.
        shifts : (time constant, point)
            Zero, apart from noise, if nothing has changed.
        thresholds
            The numbers of standard errors at which the belief starts, and at which it is whole.
        conversion : (time constant, point) or float
            The factor from the units of ``shifts`` to those of the result.
        scale : (point,) or float
            The factor by which the noise has grown since training.
        """
        usual = self._estimates.get(f"weight of {name}", lambda: usual_weights(means.weights))
        # A mean of fewer rows than usual is noisier.
        inflation = np.sqrt(np.maximum(usual[:, None] / np.maximum(means.weights, 1e-9), 1))
        noise = self._estimates.get(
            f"noise of {name}",
            lambda: _training_noise(shifts / inflation / np.maximum(scale, 1), usual),
        )
        standard_errors = noise[:, None] * inflation * scale
        evidence = (np.abs(shifts) / standard_errors).max(axis=0)
        # A marginal shift is as likely a fluctuation, which passes once no error renews it.
        evidence = evidence - _STALE_PENALTY * self._staleness(means.ages)
        belief = np.interp(evidence, thresholds, (0, 1))

        fast, slow = (shifts * conversion)[:2]
        fast_error = (standard_errors * conversion)[0]
        margin = _FAST_MEAN_MARGIN * fast_error
        james_stein = np.maximum(1 - margin**2 / ((fast - slow) ** 2 + 1e-100), 0)
        return np.asarray((slow + james_stein * (fast - slow)) * belief * means.retention)

    def _staleness(self, ages: Array) -> Array | float:
        """Return 0 while errors arrive on time, rising to 1 as the (point,) ``ages`` grow."""
        cycles = self._estimates.get_or_default("patience", lambda: _STALE_CYCLES, None)
        if not cycles:
            return 0.0
        overdue = np.maximum(ages - self._timing.longest_delay, 0)
        return np.asarray(-np.expm1(-overdue / (cycles * self._timing.cycle)))


def _training_noise(means: Array, weights: Array) -> Array:
    """Return each time constant's standard error, raised so that no storm in training is a shift.

    Parameters
    ----------
    means : (time constant, point)
        The moving means through the training record.
    weights : (time constant,)
        The usual number of rows in each.
    """
    stride = 1 + means.shape[1] // _POINTS_FOR_NOISE
    sizes = np.abs(means[:, ::stride])
    root_mean_square = np.sqrt((sizes**2).mean(axis=1))
    from_tail = np.quantile(sizes, 0.999, axis=1) / _GAUSSIAN_999
    noise = np.maximum(root_mean_square, from_tail)
    # A record shows little of its slow means, so their noise may fall no faster than it would if
    # rows were independent.
    root_counts = np.sqrt(np.maximum(weights, 1))
    noise = np.maximum.accumulate(noise * root_counts) / root_counts
    return np.asarray(np.maximum(noise, _LEAST_NOISE))
