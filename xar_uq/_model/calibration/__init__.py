"""`calibrate`: choose the options from the data, and call `fit`."""
