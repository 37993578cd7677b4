"""Where draws come from: generators, nets, path constructions, variates and copulas."""
