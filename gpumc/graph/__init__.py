"""Expression nodes, tracing and differentiation. Nothing here knows finance."""
