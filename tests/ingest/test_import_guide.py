"""The guide to bringing your own data, followed from top to bottom."""

import re
import shlex
from pathlib import Path

import polars as pl
import pytest

from indexctl.cli.main import run
from indexctl.ingest.mapping import Column, Layout, Section, shipped

GUIDE = (Path(__file__).parents[2] / "docs/bring-your-own-data.md").read_text(encoding="utf-8")


def test_the_guide_leads_from_an_export_to_a_rebalance(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for variable in ("INDEXCTL_DATA", "INDEXCTL_OUT"):
        monkeypatch.delenv(variable, raising=False)
    for name, language, block in re.findall(r"(?:`(\S+)`:\n\n)?```(csv|toml|sh)\n(.*?)```", GUIDE, re.DOTALL):
        if language == "sh":
            for line in re.findall(r"^indexctl ((?:import|rebalance) .*)", block, re.MULTILINE):
                assert run(shlex.split(line)) == 0, line
        elif name:
            Path(name).write_text(block, encoding="utf-8")
    weights = pl.read_parquet("out/largest-three/2024-03-28/weights.parquet")
    assert dict(weights.select("id", "weight").rows()) == pytest.approx({"ALP": 0.6, "BRV": 0.3, "NA": 0.1})
    prices = pl.read_parquet("data/prices.parquet").select("id", "close", "volume")
    assert prices.tail(2).rows() == [("ALP", 121.5, 3500), ("BRV", 46, None)]


def test_the_guide_names_every_shipped_mapping_and_every_key():
    keys = [field.alias or name for model in (Layout, Section, Column) for name, field in model.model_fields.items()]
    quoted = " ".join(re.findall(r"`([^`\n]+)`", GUIDE))
    assert [name for name in [*shipped(), *keys] if not re.search(rf"\b{name}\b", quoted)] == []
