"""Each series' own correction to the centre and to σ, drawn toward the pooled model."""
