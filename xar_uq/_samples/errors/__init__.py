"""Read the errors, and repair or point out what subtraction did to them."""
