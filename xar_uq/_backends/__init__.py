"""Features to log σ, by minimising an objective. Nothing here knows xarray."""
