"""audit.jsonl: a line for each decision that a person has made about an index. No other output has a clock time."""

import getpass
import json
from datetime import UTC, datetime

from indexctl.publish.commit import Changes, Decision, commit
from indexctl.publish.encoding import FORMAT_VERSION, digest
from indexctl.publish.intent import Intent
from indexctl.publish.published import Published
from indexctl.publish.store import AUDIT, read_if_present


def publish(published: Published, changes: Changes, intent: Intent) -> None:
    """Commit changes to an index's folder, together with the record of the decisions behind them."""
    if changes.decisions:
        earlier = read_if_present(published.path / AUDIT) or b""
        if earlier and not earlier.endswith(b"\n"):
            earlier += b"\n"
        lines = (json.dumps(_entry(each, published, changes, intent)) + "\n" for each in changes.decisions)
        changes.write[AUDIT] = earlier + "".join(lines).encode()
    commit(published.path.parent, published.path.name, changes, expected=published.signature)


def _entry(decision: Decision, published: Published, changes: Changes, intent: Intent) -> dict[str, object]:
    """The hashes are those of the manifests, each of which lists the hashes of its own files."""
    before, after = {}, {}
    for name in decision.manifests:
        old = read_if_present(published.path / name)
        is_removed = name in changes.remove or name.rpartition("/")[0] in changes.remove
        new = changes.write.get(name, None if is_removed else old)
        before[name], after[name] = (None if content is None else digest(content) for content in (old, new))
    return {
        "format_version": FORMAT_VERSION,
        "time": datetime.now(UTC).isoformat(timespec="seconds"),
        "by": intent.by or _login(),
        "index": published.path.name,
        "decision": decision.kind,
        "subject": decision.subject,
        "reason": intent.reason,
        "before": before,
        "after": after,
        "superseded": decision.superseded,
    }


def _login() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError):  # a container may run under a user id that has no name
        return "unknown"
