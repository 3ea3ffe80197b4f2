"""Verify probabilistic forecasts against observations, and report scores and a verdict.

A report is made in two passes over the data, so that chunked data never need to fit in memory.
The module `run` drives these steps:

1. `request` checks the arguments, and lays the data out as the columns of a table.
2. `planning`, the first pass, chooses blocks of time and bins of each input.
3. `scoring`, the second pass, scores each point and sums the scores by block and by bin.
4. `diagnosis` tests those sums for each kind of miscalibration.
5. `report` labels the results, and `wording` writes the summary.

The modules `scores` (the CRPS and the reliability score of plain arrays) and `importance` (the
ranking of inputs) are used apart from a report.
"""
