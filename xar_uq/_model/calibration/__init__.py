"""`calibrate`: choose the bounds, the scale and the other options from the data, and fit."""
