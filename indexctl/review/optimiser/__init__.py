"""Weights from an objective, limits and a risk model."""
