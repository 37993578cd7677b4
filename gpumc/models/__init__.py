"""The models: an initial state, and a step."""
