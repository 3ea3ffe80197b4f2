"""The inputs of a model: their descriptions, their values, and scalings that suit a regression."""
