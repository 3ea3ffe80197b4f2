"""The *target*: the quantity that a model forecasts, and how an observation becomes an error.

`target` describes the quantity and reads its data. `bounds` and `faulty` examine the training
observations for bounds and for faults. `ensemble` and `blend` reduce several forecasts to one.
"""
