"""Joins product, model and sampler: the timeline, the tables and the blocks of paths."""
