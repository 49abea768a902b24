"""A rules-based equity index engine."""
