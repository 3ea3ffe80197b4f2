"""The stages of one group's fit, on plain arrays. `pipeline.STAGES` lists them."""
