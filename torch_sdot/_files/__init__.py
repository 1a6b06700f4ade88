"""Readers and writers. They know arrays, not targets."""
