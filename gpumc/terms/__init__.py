"""The validated fields of products and models, and their traced twins."""
