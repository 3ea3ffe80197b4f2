"""Turn a variable's stored values into plain numbers or category codes, with missing ones masked.

Fitting, prediction and verification all read their data through these modules. They deal with
containers such as pandas and pint, with packing, fill values and valid ranges, with dates and
durations in text, and with labels. The folder `cf` writes the attributes of results.
"""
