"""Save and load models: a model becomes plain records, the records NetCDF, and the NetCDF a file.

`records` is the entrance. docs/format.md describes the file format.
"""
