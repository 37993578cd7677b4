"""Reading and writing tables, in the forms in which people keep them."""
