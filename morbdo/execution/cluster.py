"""A Dask cluster as an executor."""

from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager, suppress
from typing import Any
from weakref import WeakKeyDictionary

from morbdo import checks
from morbdo.errors import ProblemError

#: The Dask client behind each executor that `dask_executor` has given out.
_clients: WeakKeyDictionary[Executor, Any] = WeakKeyDictionary()


@contextmanager
def dask_executor(address: str, timeout: float = 10.0) -> Iterator[Executor]:
    """Connect to a Dask scheduler, and give an executor for ``workers=``.

    The cluster is left running afterwards. While it has no workers, evaluations wait for one.

    Parameters
    ----------
    address
        The scheduler's, such as ``tcp://127.0.0.1:8786``.
    timeout
        Seconds to wait for it to answer.

    Raises
    ------
    ProblemError
        If Dask is not installed, or no scheduler answers.
    """
    example = "such as tcp://127.0.0.1:8786"
    if not isinstance(address, str) or not address.strip():
        raise ProblemError(f"A Dask scheduler's address is text {example}, not {address!r}.")
    timeout = checks.positive(timeout, "timeout")
    try:
        from distributed import Client
    except ImportError as error:
        raise ProblemError(
            "Running on a cluster needs Dask. Install it with: pip install 'dask[distributed]'"
        ) from error
    try:
        client = Client(address, timeout=timeout, set_as_default=False)
    except (ValueError, TypeError) as error:
        raise ProblemError(f"{address!r} is not a Dask scheduler's address, {example}: {error}") from error
    except (OSError, RuntimeError) as error:
        raise ProblemError(
            f"No Dask scheduler answered at {address} within {timeout:g} s. Start one with `dask scheduler`, "
            "and give the address that it prints."
        ) from error
    try:
        executor = client.get_executor(pure=False)
        _clients[executor] = client
        yield executor
    finally:
        client.close()


def cluster_size(executor: Executor) -> int | None:
    """How many runs a Dask cluster can make at once; None for another executor, or if that is unknown.

    An executor that the user has made is taken to belong to Dask's current client.
    """
    if type(executor).__module__.partition(".")[0] == "distributed":
        from distributed import Client

        with suppress(ValueError, OSError):  # there is no current client, or its scheduler has gone
            return int(sum((_clients.get(executor) or Client.current()).nthreads().values()))
    return None
