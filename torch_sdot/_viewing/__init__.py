"""Plots and TensorBoard."""
