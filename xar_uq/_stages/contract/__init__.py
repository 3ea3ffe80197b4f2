"""The base classes of the model's stages, and the options and rows that a stage learns from."""
