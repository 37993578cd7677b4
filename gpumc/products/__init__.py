"""The term sheets of the built-in products."""
