"""Where the normal draws of a path come from."""
