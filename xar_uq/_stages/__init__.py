"""The stages, each of which improves the forecast of every row. `order` lists them."""
