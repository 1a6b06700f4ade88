"""The call into the backend, and its derivatives."""
