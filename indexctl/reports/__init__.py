"""Pages, charts and workbooks, and the figures in them."""
