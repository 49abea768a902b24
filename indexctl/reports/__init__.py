"""Pages, charts and workbooks, and the figures in them."""

# For each unit of one-way turnover. It stands here so that `--help` can show it without loading polars.
DEFAULT_COST_BPS = 20
