"""Sensitivities to every input at once, by a backward sweep along each path."""
