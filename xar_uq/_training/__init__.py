"""What every stage is given, and what it must be able to do."""
