"""Judge a model against errors: read, plan, tally, diagnose, and put into words."""
