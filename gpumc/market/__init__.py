"""What every model shares: curves and correlations."""
