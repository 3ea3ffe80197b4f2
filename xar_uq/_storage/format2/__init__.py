"""What only models saved in format 2 need. Their numbers must never change."""
