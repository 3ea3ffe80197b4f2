"""Make results follow the Climate and Forecast (CF) metadata conventions, version 1.11."""
