"""Tables as known on a date, calendars, and measures over price history. The only reader of market data."""
