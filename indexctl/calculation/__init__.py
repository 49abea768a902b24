"""Index shares, corporate actions, the divisor and levels. No I/O."""
