"""From sums over paths to numbers with error bars: variance reduction, Greeks and exercise."""
