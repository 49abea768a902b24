"""indexctl list: the methodologies that --index can name."""

from indexctl.cli import options, terminal
from indexctl.errors import IndexctlError


def command(as_json: options.Json = False) -> None:
    """List the methodologies in ./configs and those that ship with indexctl."""
    from indexctl.methodology.describe import frequency
    from indexctl.methodology.load import Loader

    rows, loader = [], Loader()
    for index, path in loader.finder.available().items():
        try:
            rules = loader.load(path).latest
            rows.append({"index": index, "name": rules.spec.name, "reviews": frequency(rules), "path": path})
        except IndexctlError:
            rows.append(
                {"index": index, "name": f"(has faults; see: indexctl show {index})", "reviews": "", "path": path}
            )
    if as_json:
        terminal.print_json(rows)
    else:
        terminal.table(("Index", "Name", "Reviews"), [(row["index"], row["name"], row["reviews"]) for row in rows])
