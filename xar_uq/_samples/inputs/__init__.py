"""Choose the inputs of a fit, describe them, and keep out any that give the errors away."""
