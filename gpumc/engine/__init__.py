"""Runs batches: their timelines, their tables, and launches on threads, GPUs or a cluster."""
