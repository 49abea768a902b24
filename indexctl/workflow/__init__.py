"""Whole jobs: each reads a market, reviews or calculates, and publishes."""
