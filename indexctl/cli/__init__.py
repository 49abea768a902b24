"""One small module per command: parse, call the workflow, print."""
