"""The result of `verify` for a CI system: JUnit XML and Markdown."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from xml.etree import ElementTree

from indexctl.reports.pages import markdown_table

_LARGEST_SUMMARY = 1_040_000  # bytes; GitHub refuses a step's summary of over 1 MiB
_NOT_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


@dataclass(frozen=True)
class Case:
    """One output that `verify` compared, or an index that it could not recompute."""

    index: str
    name: str
    problem: str  # empty if it matches
    is_error: bool = False


def junit(cases: Sequence[Case]) -> bytes:
    errors = sum(case.is_error for case in cases)
    failures = sum(bool(case.problem) for case in cases) - errors
    suites = ElementTree.Element("testsuites")
    counts = {"tests": str(len(cases)), "failures": str(failures), "errors": str(errors)}
    suite = ElementTree.SubElement(suites, "testsuite", counts, name="indexctl verify")
    for case in cases:
        element = ElementTree.SubElement(suite, "testcase", classname=case.index, name=case.name)
        if problem := _NOT_XML.sub(" ", case.problem):
            kind = "error" if case.is_error else "failure"
            ElementTree.SubElement(element, kind, message=problem.splitlines()[0]).text = problem
    ElementTree.indent(suites)
    return bytes(ElementTree.tostring(suites, "utf-8", xml_declaration=True)) + b"\n"


def markdown(cases: Sequence[Case], used: int = 0) -> bytes:
    """For a file that holds `used` bytes already. Rows that would take it past the limit are counted instead."""
    failed = [case for case in cases if case.problem]
    verdict = f"{len(failed)} of {len(cases)} differ." if failed else f"All {len(cases)} match."
    rows = [(case.index, case.name, line.strip()) for case in failed for line in case.problem.splitlines()]
    page = f"## Golden outputs\n\n{verdict}\n"
    if rows:
        lines = markdown_table(("Index", "Output", "Difference"), rows).split("\n")
        sizes = accumulate(len(line.encode()) + 1 for line in lines)
        fitting = sum(size <= _LARGEST_SUMMARY - used for size in sizes)
        page += "\n" + "".join(f"{line}\n" for line in lines[:fitting])
        if fitting < len(lines):
            page += f"\n… and {min(len(lines) - fitting, len(rows)):,} more rows; see the job's output.\n"
    return page.encode()
