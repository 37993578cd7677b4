"""Books of trades: reading them, pricing them together, and writing the results."""
