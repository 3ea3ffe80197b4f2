"""The target of a model that has no deterministic forecast, and learns the observations alone."""

from collections.abc import Hashable
from dataclasses import dataclass

import xarray as xr

from xar_uq._target.target import Target
from xar_uq._values.lookup import labelled


@dataclass(frozen=True)
class UnforecastTarget(Target):
    """One typical observation stands in for the forecast, so that the centre learns the rest."""

    typical: float = 0.0

    @property
    def forecast_variables(self) -> list[Hashable]:
        return []

    @property
    def forecast_is_input(self) -> bool:
        return False

    def with_forecast(self, ds: xr.Dataset, forecast: object) -> tuple[xr.Dataset, object]:
        if forecast is not None and not (isinstance(forecast, str) and forecast == self.forecast):
            raise ValueError(
                "The model was calibrated with forecast=None, so it takes no forecast."
            )
        return ds, self.forecast

    def centre(self, ds: xr.Dataset, *, scaled: bool = True) -> xr.DataArray:
        values = labelled(xr.DataArray(self.typical), str(self.forecast), "forecast", self.units)
        return self._scaled(values) if scaled else values

    def derived_inputs(self, ds: xr.Dataset) -> dict[Hashable, xr.Variable]:
        return {self.forecast: self.centre(ds).variable}
