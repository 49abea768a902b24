import sys

import jinja2
import pytest

from indexctl.reports.compiled_templates import CompiledTemplates


@pytest.fixture(autouse=True)
def bytecode_is_written(monkeypatch):
    monkeypatch.setattr(sys, "dont_write_bytecode", False)


def rendered(folder, source, autoescape=True):
    cache = CompiledTemplates(folder, settings=str(autoescape).encode())
    loader = jinja2.DictLoader({"page": source})
    environment = jinja2.Environment(loader=loader, autoescape=autoescape, bytecode_cache=cache)
    return environment.get_template("page").render(name="<")


def test_a_changed_template_or_setting_is_compiled_again(tmp_path):
    assert rendered(tmp_path, "{{ name }}", autoescape=False) == "<"
    assert rendered(tmp_path, "{{ name }}") == "&lt;"
    assert rendered(tmp_path, "{{ name }}!") == "&lt;!"


@pytest.mark.parametrize("kept", [0, 15, 30, 200])
def test_a_file_that_was_cut_short_is_passed_over(tmp_path, kept):
    rendered(tmp_path, "{{ name }}")
    (file,) = tmp_path.iterdir()
    file.write_bytes(file.read_bytes()[:kept])
    assert rendered(tmp_path, "{{ name }}") == "&lt;"


def test_a_folder_that_cannot_be_made_is_passed_over(tmp_path):
    (tmp_path / "file").touch()
    assert rendered(tmp_path / "file" / "cache", "{{ name }}") == "&lt;"
