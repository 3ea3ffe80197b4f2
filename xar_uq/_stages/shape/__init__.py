"""The shape: the distribution of the standardised residuals, (error − centre) / σ.

`stage` tabulates it from the residuals that `standardised` prepares. `indices` learns where skew
and tails differ, and `varying` deforms the table accordingly.
"""
