"""Steps from universe to target weights, and the record of decisions. No I/O."""
