"""What a stage is given, and the four kinds of stage that there are."""
