"""Tasks that show a solve to the scheduler, which cannot see what goes through `Client.run`.

A *lease* runs on a worker that is in use, so the cluster is not idle and does not retire that worker. A
*vacancy* asks for a resource that no worker has, so it waits, and an adaptive cluster grows.
"""

import pkgutil
import uuid
from typing import Any

from cvxlap.executors.dask import worker
from cvxlap.executors.dask.loop import ClientLoop


def submit_lease(client: Any, address: str, token: str, number: int) -> Any:
    name = f"{worker.__name__}:{worker.hold.__name__}"
    # A lambda is pickled by value, so the scheduler needs no cvxlap.
    return client.submit(lambda: pkgutil.resolve_name(name)(token, number), key=_new_key(), workers=[address])


def _new_key() -> str:
    """From the common prefix, the scheduler expects a vacancy to last as long as the leases have."""
    return f"cvxlap-{uuid.uuid4().hex}"


class Vacancies:
    def __init__(self, client: Any, loop: ClientLoop) -> None:
        self._client, self._loop = client, loop
        self._count = 0
        self._futures: list[Any] = []
        """Only the client's loop touches them."""

    def set(self, count: int) -> None:
        if count != self._count:
            self._count = count
            self._loop.soon(self._update)

    def _update(self) -> None:
        count = max(self._count, 0)
        while len(self._futures) > count:
            self._futures.pop().release()
        while len(self._futures) < count and self._client.status == "running":
            self._futures.append(self._client.submit(int, key=_new_key(), resources={"cvxlap-vacancy": 1}))
