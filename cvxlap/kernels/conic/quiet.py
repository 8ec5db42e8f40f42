"""SCS prints one warning even when told to be silent. Its answers are verified anyway."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_WARNING = "WARNING - large complementary slackness"
_lock = threading.RLock()


class _Filter:
    """Passes all else on, because other threads may be printing."""

    def __init__(self, stream: Any) -> None:
        self.stream = stream
        self.users = 0

    def write(self, text: str) -> int:
        return len(text) if self.stream is None or text.startswith(_WARNING) else self.stream.write(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.stream, name)


@contextmanager
def without_scs_warning() -> Iterator[None]:
    with _lock:
        current: Any = sys.stdout
        sys.stdout = shared = current if isinstance(current, _Filter) else _Filter(current)
        shared.users += 1
    try:
        yield
    finally:
        with _lock:
            shared.users -= 1
            if not shared.users and sys.stdout is shared:
                sys.stdout = shared.stream
