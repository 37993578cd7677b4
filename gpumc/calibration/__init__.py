"""Fits a model's parameters to quoted implied vols, by its Fourier or closed form."""
