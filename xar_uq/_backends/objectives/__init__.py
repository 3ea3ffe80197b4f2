"""What a backend minimises."""
