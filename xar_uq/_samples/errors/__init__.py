"""Read the errors, observed − forecast, and repair or warn of faults in that subtraction."""
