"""Listing a folder in S3, and explaining why S3 refused. Polars reads the tables."""

import os
import re
from typing import Any

from indexctl.errors import DataError
from indexctl.words import first_line

_S3 = "s3://"
_SCHEME = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+://")
# How pyarrow and polars each state an answer's status. Digits elsewhere in a message may be part of an address.
_STATUS = re.compile(r"(?:\(HTTP status|status code:) (\d{3})\b")
_AWS_ERROR = re.compile(r"AWS Error ([A-Z_]+) ")
_STATUS_OF_AWS_ERROR = {
    **dict.fromkeys(("ACCESS_DENIED", "INVALID_ACCESS_KEY_ID", "SIGNATURE_DOES_NOT_MATCH"), 403),
    **dict.fromkeys(("NO_SUCH_BUCKET", "NO_SUCH_KEY", "RESOURCE_NOT_FOUND"), 404),
    "INTERNAL_FAILURE": 500,
    **dict.fromkeys(("SERVICE_UNAVAILABLE", "SLOW_DOWN"), 503),
}


def is_remote(location: str) -> bool:
    return location.startswith(_S3)


def refuse_other_stores(location: str) -> None:
    if (scheme := _SCHEME.match(location)) and not is_remote(location):
        raise DataError(
            f"Cannot read {location}: indexctl reads local folders and {_S3} addresses, but not {scheme[0]}. "
            "Copy or mount the folder, and give its path to --data."
        )


def file_sizes(location: str) -> dict[str, int]:
    """The size of each object under an address, by its path from there."""
    from pyarrow import fs

    folder = location.removeprefix(_S3)
    bucket = folder.partition("/")[0]
    try:
        store = _store(bucket)
        entries = store.get_file_info(fs.FileSelector(folder, recursive=True, allow_not_found=True))
        if not entries and store.get_file_info(bucket).type == fs.FileType.NotFound:
            raise DataError(f"The bucket of {location} does not exist. Check the address given to --data.")
    except (OSError, ValueError) as error:
        raise remote_error(location, error) from error
    return {entry.path.removeprefix(f"{folder}/"): entry.size for entry in entries if entry.is_file}


def read_object(address: str) -> bytes:
    path = address.removeprefix(_S3)
    try:
        with _store(path.partition("/")[0]).open_input_file(path) as stream:
            return bytes(stream.read())
    except (OSError, ValueError) as error:
        raise remote_error(address, error) from error


def _store(bucket: str) -> Any:
    """The store that polars finds from the same variables."""
    from pyarrow import fs

    endpoint = os.environ.get("AWS_ENDPOINT_URL") or os.environ.get("AWS_ENDPOINT") or None
    region = os.environ.get("AWS_REGION") or os.environ.get("AWS_DEFAULT_REGION")
    if not region:
        region = "us-east-1" if endpoint else fs.resolve_s3_region(bucket)
    is_public = os.environ.get("AWS_SKIP_SIGNATURE", "").lower() in ("true", "1")
    return fs.S3FileSystem(endpoint_override=endpoint, region=region, anonymous=is_public)


def remote_error(address: str, error: Exception) -> DataError:
    status = _status(error)
    if status in (401, 403):
        return DataError(
            f"Access to {address} was denied. Check AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, "
            "and that they may list and read this bucket."
        )
    if status == 404:
        return DataError(f"S3 has no {address}. Check the address, or run again if the table was being rewritten.")
    if status is not None and (status == 429 or status >= 500):
        return DataError(f"S3 could not serve {address} (status {status}). Run again later.")
    return DataError(
        f"Cannot read {address}: {first_line(error)}. Check the address, the keys, AWS_REGION and AWS_ENDPOINT_URL."
    )


def _status(error: Exception) -> int | None:
    if stated := _STATUS.search(str(error)):
        return int(stated[1])
    if named := _AWS_ERROR.search(str(error)):
        return _STATUS_OF_AWS_ERROR.get(named[1])
    if isinstance(error, PermissionError):
        return 403
    return 404 if isinstance(error, FileNotFoundError) else None
