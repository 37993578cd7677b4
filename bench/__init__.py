"""Benchmarks. Every target is a ratio, measured side by side in one run."""
