"""Every command, under the job that it serves, with the example that its help shows.

Each is the function `command` of the module with that name under cli/. The tests run the examples in this order.
"""

JOBS: dict[str, dict[str, str]] = {
    "Set up": {
        "init": "indexctl init my-indexes",
        "sample": "indexctl sample data",
        "import": "indexctl import closes.csv --table prices --dry-run",
        "check": "indexctl check --index top-100",
    },
    "Design an index": {
        "list": "indexctl list",
        "show": "indexctl show top-100",
        "schedule": "indexctl schedule top-100 --from 2024-01-01 --to 2024-12-31",
        "backtest": "indexctl backtest --index top-100 --from 2023-09-01 --to 2024-04-30",
        "sweep": "indexctl sweep --index top-100 --set count=90,110 --asof 2024-03-28",
    },
    "Publish": {
        "rebalance": "indexctl rebalance --index top-100 --asof 2024-03-28",
        "levels": "indexctl levels --index top-100 --asof 2024-04-15",
        "run": "indexctl run --index top-100 --asof 2024-04-30",
        "trades": "indexctl trades --index top-100 --asof 2024-04-30 --aum 5000000",
        "factsheet": "indexctl factsheet --index top-100 --asof 2024-04-30",
    },
    "Explain and compare": {
        "explain": "indexctl explain --index top-100 --asof 2024-03-28 F0100",
        "attribution": "indexctl attribution --index top-100 --from 2024-04-15 --to 2024-04-30",
        "diff": "indexctl diff backtests/top-100/2023-12-29 out/top-100/2024-03-28",
        "verify": "indexctl verify --golden out",
    },
    "Change the record": {
        "adopt": "indexctl adopt --index top-500 --asof 2024-04-30 --holdings held.csv --level 1520 --reason Handover",
        "restate": 'indexctl restate --index top-100 --reason "A close was corrected"',
        "withdraw": 'indexctl withdraw --index top-100 --reason "Wrong data"',
        "retire": 'indexctl retire --index top-100 --reason "The fund has closed"',
    },
}

COMMANDS = tuple(name for examples in JOBS.values() for name in examples)
