"""A *blend*: a deterministic forecast that is a weighted sum of competing forecast models.

`learning` estimates the weights, `weights` holds and applies them, `conditions` lets them vary with
a variable such as the lead, and `target` reads the models from a Dataset.
"""
