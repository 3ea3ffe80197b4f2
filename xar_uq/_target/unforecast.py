"""The target of a model that has no deterministic forecast, and learns the observations alone.

A *target* describes the quantity that a model forecasts, and turns observations into errors.
``calibrate(forecast=None)`` makes this kind. A constant stands in for the forecast, so an error
is the observation's distance from that constant, and the learned centre does all the forecasting.
"""

from collections.abc import Hashable
from dataclasses import dataclass

import xarray as xr

from xar_uq._target.target import Target
from xar_uq._values.lookup import named_result


@dataclass(frozen=True)
class UnforecastTarget(Target):
    """A target whose deterministic forecast is one constant, which is no input of the model.

    Attributes
    ----------
    typical
        That constant: a typical training observation, in the observations' units.
    """

    typical: float = 0.0

    @property
    def forecast_variables(self) -> list[Hashable]:
        return []

    @property
    def forecast_is_input(self) -> bool:
        return False

    def with_forecast(self, ds: xr.Dataset, forecast: object) -> tuple[xr.Dataset, object]:
        """Refuse any ``forecast`` argument but None or the constant's own name."""
        names_the_constant = isinstance(forecast, str) and forecast == self.forecast
        if forecast is not None and not names_the_constant:
            raise ValueError(
                "The model was calibrated with forecast=None, so it takes no forecast."
            )
        return ds, self.forecast

    def deterministic_forecast(self, ds: xr.Dataset, *, scaled: bool = True) -> xr.DataArray:
        """The constant, without dimensions; on the model's scale if ``scaled``."""
        values = named_result(
            xr.DataArray(self.typical), str(self.forecast), "forecast", self.units
        )
        return self._to_model_scale(values) if scaled else values

    def derived_inputs(self, ds: xr.Dataset) -> dict[Hashable, xr.Variable]:
        return {self.forecast: self.deterministic_forecast(ds).variable}
