"""The SEC's JSON files, alone or in its bulk archives, as tables that an import can read."""
