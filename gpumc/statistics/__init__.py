"""From sums over paths to means, regressions, intervals and the decision to stop."""
