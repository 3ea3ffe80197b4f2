"""From an archive of forecasts and a separate record of observations to pairs."""
