"""The public functions, modules and plan."""
