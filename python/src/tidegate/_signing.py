"""Signs subscribers' JWTs."""

import math
import os
import time
from collections.abc import Mapping
from datetime import timedelta
from pathlib import Path

import jwt


def sign_token(
    key: str | bytes | os.PathLike[str],
    *,
    subject: str | None = None,
    claims: Mapping[str, object] | None = None,
    expires_in: float | timedelta = 3600,
) -> str:
    """Signs a JWT with HS256. `subject` is the user id, and `expires_in` counts seconds.

    The gateway takes a key's exact bytes, with any last newline, and so does this. Give a file as a `Path`.
    """
    secret = Path(key).read_bytes() if isinstance(key, os.PathLike) else key
    if not secret:
        raise ValueError("the key is empty")
    seconds = expires_in.total_seconds() if isinstance(expires_in, timedelta) else expires_in
    if not 0 < seconds < math.inf:
        raise ValueError(f"expires_in must be a positive number of seconds, and is {seconds}")
    now = int(time.time())
    own: dict[str, object] = {"iat": now, "exp": now + math.ceil(seconds)}
    if subject is not None:
        own["sub"] = subject
    if twice := sorted(own.keys() & (claims or {}).keys()):
        raise ValueError(f"claims may not have {' or '.join(twice)}, which sign_token sets")
    return jwt.encode({**(claims or {}), **own}, secret, algorithm="HS256")
