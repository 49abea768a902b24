"""Finding methodologies, keys that do nothing, and loading for levels alone."""

from pathlib import Path

import pytest
from kit import EQUAL, lettered, market, methodology, table

from indexctl.errors import DataError, MethodologyError
from indexctl.market.folder import DataFolder
from indexctl.methodology import source
from indexctl.methodology.load import Loader

pytestmark = pytest.mark.usefixtures("desk")
FOLLOWS = 'name = "Test"\nschedule.follows = "L"\n'
AMENDMENT = "\n[[amendment]]\nfrom = 2024-05-01\n"


@pytest.mark.parametrize("setting", ["decimals = 2", "base_level = 100", "base_date = 2024-05-01"])
def test_an_amendment_of_how_levels_start_or_round_is_warned_of_once(setting):
    methodology(f"{EQUAL}{AMENDMENT}calculation.{setting}\n[[amendment]]\nfrom = 2024-06-01")
    (warning,) = Loader().load("test").warnings
    assert warning.startswith(f"{Path('configs/test.toml')}:9: `{setting.split()[0]}` does nothing in an amendment")
    assert not Loader().load(methodology(EQUAL, top=f"calculation.{setting}")).warnings


@pytest.mark.parametrize(
    ("head", "steps", "idle"),
    [
        (FOLLOWS + "schedule.months = [3]", [EQUAL], ["months"]),
        (FOLLOWS, [EQUAL + AMENDMENT + "schedule.months = [3]"], ["months"]),
        ('extends = "top-500"\nschedule.follows = "L"', [], []),  # its months are only inherited
        (FOLLOWS + 'parents.P = { index = "top-500", proxy = "top-500" }', [EQUAL], ["proxy"]),
        (FOLLOWS, ['select = { by = "close", fraction = 0.5, if_short = "fail" }', EQUAL], ["if_short"]),
    ],
)
def test_other_keys_that_do_nothing(head, steps, idle):
    warnings = Loader().load(methodology(*steps, head=head)).warnings
    assert [warning.split("`")[1] for warning in warnings] == idle


def test_no_packaged_methodology_has_an_idle_key():
    loader = Loader()
    assert not [warning for index in source.available() for warning in loader.load(index).warnings]


def test_show_and_check_warn_of_an_idle_key_and_still_succeed(desk):
    market(lettered(30, 20))
    methodology(f"{EQUAL}{AMENDMENT}calculation.decimals = 2")
    assert "`decimals` does nothing" in desk("show test")
    assert len(desk.json("show test")["warnings"]) == 1
    findings = desk.json("check --asof 2024-03-04")["findings"]
    assert [(each["level"], each["kind"]) for each in findings] == [("warning", "idle key")]


@pytest.mark.parametrize("command", ["list", "check --asof 2024-03-04"])
def test_a_command_lists_the_workspace_once_however_many_files_it_has(desk, monkeypatch, command):
    market(lettered(30, 20))
    methodology(EQUAL, name="base")
    for number in range(10):
        methodology(head='extends = "base"', name=f"child{number}")
    listings, files_in = [], source.files_in
    monkeypatch.setattr(source, "files_in", lambda folder: listings.append(folder) or files_in(folder))
    desk(command)
    assert listings.count(source.WORKSPACE) == 1


def test_the_next_command_sees_a_file_that_was_added_or_removed(desk):
    assert "Test" not in desk("show top-500")
    methodology(EQUAL, name="top-500")
    assert "Test" in desk("show top-500")
    Path("configs/top-500.toml").unlink()
    assert "Test" not in desk("show top-500")


@pytest.mark.parametrize("condition", ["licensed > 0", "own > 0", "mine.own > 0", "net_income > 0", "member('L')"])
def test_levels_need_no_input_that_only_reviews_read(condition):
    market(lettered(30, 20))
    methodology(f'keep = "{condition}"', EQUAL, top="inputs.licensed = {}")
    with pytest.raises((DataError, MethodologyError)):
        Loader(DataFolder("data")).load("test")
    assert not Loader(DataFolder("data"), for_reviews=False).load("test").latest.columns


def test_levels_need_the_followed_list_and_the_columns_of_remove_when():
    market(lettered(30, 20))
    methodology(EQUAL, head=FOLLOWS, top="calculation.remove_when = \"state == 'gone'\"")
    with pytest.raises(DataError, match=r"(?s)the column 'state'.*the list 'L'"):
        Loader(DataFolder("data"), for_reviews=False).load("test")
    table("memberships", "date,index,id;2024-03-01,L,A")
    table("securities", "id,state;A,here;B,gone")
    assert Loader(DataFolder("data"), for_reviews=False).load("test").latest.columns == {("securities", "state")}
