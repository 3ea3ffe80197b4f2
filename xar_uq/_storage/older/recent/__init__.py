"""Recent errors as models of format 2 follow them."""
