"""Makes sense of a run's tables: their headings, their stray rows, and what was assumed."""
