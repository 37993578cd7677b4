"""The payoff language: products, paths and their tracing."""
