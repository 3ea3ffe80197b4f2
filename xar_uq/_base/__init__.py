"""Exceptions, threads and progress: what every floor may use."""
