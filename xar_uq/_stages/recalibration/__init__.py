"""Let the chances depend on the level of the value, as well as on the size of the error."""
