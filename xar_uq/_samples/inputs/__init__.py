"""Choose the inputs and describe them."""
