"""Early exercise: the rule, its training and the dual bound."""
