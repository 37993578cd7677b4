"""The validated fields of products and models, as single values, columns and traced inputs."""
