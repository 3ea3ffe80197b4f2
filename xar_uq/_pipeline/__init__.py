"""Take rows through the stages, to learn and to replay. It knows no stage by name."""
