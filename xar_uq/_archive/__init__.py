"""Pair an archive of forecasts with a separate record of observations, as `xar_uq.pair` does.

`valid_time` works out the time that each forecast is about, and `observations` reads the record.
`stations` matches the two by label. `lookup` then finds each forecast's observation, or `periods`
aggregates several. The module `pair` calls them in that order.
"""
