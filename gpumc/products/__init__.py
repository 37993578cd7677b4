"""The payoff language, and the products that are written in it."""
