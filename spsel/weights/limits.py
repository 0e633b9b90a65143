"""The limits on the size of a network whose links are stored one by one."""

from spsel._utils.exceptions import InputError

MAX_LINKS = 50_000_000
MAX_UNITS = 10_000_000
_BYTES_PER_LINK = 12  # a weight in double precision, and a 32-bit column index


def check_size(n_links: float, cause: str, way_out: str, limit: int = MAX_LINKS) -> None:
    """Refuse a network of more than ``limit`` links, before it is allocated.

    The message opens with the ``cause`` of the links, and ends with the advice in ``way_out``.
    """
    if n_links > limit:
        gigabytes = _BYTES_PER_LINK * n_links / 1e9
        raise InputError(
            f"{cause} would make about {int(n_links):,} links ({gigabytes:,.1f} GB for "
            f"one copy), and the limit is {limit:,}. {way_out}"
        )
