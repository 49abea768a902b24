"""Signs of bad data."""
