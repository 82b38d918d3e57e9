"""Plant files and the models that run them."""
