"""How errors move together: a Gaussian copula, learned from a fitted model's held-out errors."""
