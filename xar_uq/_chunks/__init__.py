"""Work on eager (NumPy) and chunked (dask) arrays alike, a bounded piece at a time."""
