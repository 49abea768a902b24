"""TOML to a frozen, validated model; the formula language; schedule rules."""
