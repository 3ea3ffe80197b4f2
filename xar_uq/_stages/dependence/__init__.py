"""How errors move together: a Gaussian copula over time and series, for all groups at once."""
