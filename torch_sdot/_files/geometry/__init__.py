"""Meshes and clouds: a file for each format, and `reading`, which chooses among them."""
