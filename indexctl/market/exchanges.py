"""Each exchange's sessions, closing time and zone, from a table that is generated from exchange_calendars."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date, time
from functools import cache
from pathlib import Path
from typing import Any

# By calendar, the tiers, segments and sister exchanges that keep its days, beyond the table's own aliases.
_SHARED = {
    "XNYS": "XNGS XNMS XNCM XCIS XCHI XBOS XPHL BATY EDGA EDGX IEXG MEMX OTCM OTCB OTCQ PINX",
    "XTSE": "XCNQ NEOE",
    "XLON": "AIMX",
    "XPAR": "ALXP XMLI",
    "XBRU": "ALXB",
    "XDUB": "XMSM XESM",
    "XMIL": "MTAA EXGM",
    "XMAD": "XMCE BMEX",
    "XETR": "XETA XETB XETS",
    "XFRA": "FRAA FRAB",
    "XSWX": "XVTX",
    "XSTO": "FNSE",
    "XHEL": "FNFI",
    "XCSE": "FNDK",
    "XOSL": "XOAS MERK",
    "XWBO": "WBAH",
    "ASEX": "XATH",
    "BVMF": "XBSP",
    "XTKS": "XJPX XNGO XFKA XSAP",
    "XKRX": "XKOS XKON",
    "XSHG": "XSHE BJSE",
    "XHKG": "XGEM",
    "XTAI": "ROCO",
    "XBOM": "XNSE",
    "CMES": "XCME",
}


@dataclass(frozen=True, eq=False)
class Exchange:
    """An exchange's calendar, known from `first` to `last`. `close` is today's usual closing time, in `zone`."""

    code: str
    zone: str
    close: time
    first: date
    last: date
    exceptions: Mapping[str, str]  # by year, the weekdays without a session and the weekend days with one, as MM-DD

    def covers(self, day: date) -> bool:
        return self.first <= day <= self.last

    def is_open(self, day: date) -> bool:
        is_weekday = day.weekday() < 5
        is_exception = f"{day.month:02}-{day.day:02}" in self.exceptions.get(str(day.year), "")
        return is_weekday != is_exception


@cache
def find_exchange(code: str) -> Exchange | None:
    """The calendar that a market identifier code keeps, if there is one."""
    code, table = code.strip().upper(), _table()
    shared = (calendar for calendar, codes in _SHARED.items() if code in codes.split())
    code = next(shared, table["aliases"].get(code, code))
    entry = table["calendars"].get(code)
    if entry is None:
        return None
    first, last = date.fromisoformat(entry["first"]), date.fromisoformat(entry["last"])
    return Exchange(code, entry["zone"], time.fromisoformat(entry["close"]), first, last, entry["exceptions"])


@cache
def exchange_codes() -> frozenset[str]:
    """Every code that has a calendar."""
    return frozenset([*_table()["calendars"], *_table()["aliases"], *" ".join(_SHARED.values()).split()])


@cache
def _table() -> dict[str, Any]:
    table: dict[str, Any] = json.loads(Path(__file__).with_name("exchanges.json").read_bytes())
    return table
