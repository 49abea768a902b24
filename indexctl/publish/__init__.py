"""Output files, the manifest, reports, and comparison of outputs."""
