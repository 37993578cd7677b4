"""Quoted implied vols, and what is fitted to them. All of it works on plain arrays."""
