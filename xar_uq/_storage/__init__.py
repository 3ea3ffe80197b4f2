"""A model as records, records as NetCDF, and NetCDF as a file."""
