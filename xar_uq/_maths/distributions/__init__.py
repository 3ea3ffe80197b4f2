"""Each point's distribution: a shape, then any ties, bounds, steps or seam. `family` joins them."""
