"""Read from labels which group, series, time, lead and position each point belongs to."""
