"""The stages that take a batch of trades to its results, and their options."""
