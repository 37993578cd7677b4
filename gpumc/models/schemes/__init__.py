"""Ways to take one time step, which several models share."""
