"""Users' files to clean tables, and data checks."""
