"""Variance reduction: controls, importance sampling, moment matching and path weights."""
