import os
from datetime import date, timedelta

import polars as pl
import pytest

from indexctl.errors import DataError
from indexctl.market.folder import DataFolder


def test_a_rewritten_file_stops_only_the_reading_that_uses_it(tmp_path):
    days = [date(2024, 1, 1) + timedelta(later) for later in range(30)]
    (tmp_path / "prices").mkdir()
    for day in days:
        pl.DataFrame({"date": [day], "id": "A", "close": 1.0}).write_parquet(tmp_path / "prices" / f"{day}.parquet")
    folder = DataFolder(tmp_path)
    os.utime(tmp_path / "prices" / f"{days[5]}.parquet", (1, 1))

    def read(first, last):
        return folder.collect("prices", folder.scan("prices", ["date"], first, last))

    assert read(days[20], days[22]).height == 3
    with pytest.raises(DataError, match="was rewritten"):
        read(days[4], days[6])
