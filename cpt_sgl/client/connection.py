"""HTTP with time-outs, bounded retries and reused connections.

Requests run on one background event loop, where another thread can cancel them.
"""

import asyncio
import random
import threading
from collections.abc import Callable, Coroutine, Mapping
from typing import Any, Self, TypeVar

import aiohttp
import orjson

from cpt_sgl.errors import RefusedError, ServerError, ServerUnusableError, starting_a_thread
from cpt_sgl.settings import ServerSettings

T = TypeVar("T")

MAX_BACKOFF = 60.0
# SGLang closes a connection after 5 idle seconds; reusing one at that moment would cost a retry.
KEEP_ALIVE = 4.0


class TransientError(Exception):
    """A failure that another attempt may not meet."""

    def __init__(self, cause: str, *, unreachable: bool = False) -> None:
        super().__init__(cause)
        self.unreachable = unreachable


class Connection:
    def __init__(
        self,
        url: str,
        settings: ServerSettings,
        cause_of_death: Callable[[], str | None] = lambda: None,
    ) -> None:
        self.url = url.rstrip("/").removesuffix("/v1")
        self.settings = settings
        self._key = settings.key
        self._cause_of_death = cause_of_death
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        with starting_a_thread():
            self._thread.start()
        self._http = self.run(self._open())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_error: object) -> None:
        self.run(self._http.close())
        self.run(self._loop.shutdown_default_executor())
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    def run(self, work: Coroutine[Any, Any, T]) -> T:
        return asyncio.run_coroutine_threadsafe(work, self._loop).result()

    async def send(
        self,
        path: str,
        body: object = None,
        *,
        timeout: float | None,
        headers: Mapping[str, str] | None = None,
        is_json: bool = True,
    ) -> Any:
        """POSTs `body` once, or GETs without one, and returns the decoded answer."""
        try:
            async with self._http.request(
                "GET" if body is None else "POST",
                self.url + path,
                data=None if body is None else aiohttp.BytesPayload(orjson.dumps(body)),
                headers={"Content-Type": "application/json", **(headers or {})},
                timeout=aiohttp.ClientTimeout(total=timeout),
                allow_redirects=False,
            ) as response:
                status, data = response.status, await response.read()
        except TimeoutError:
            raise TransientError(f"no answer in {timeout or 0:g} s") from None
        except aiohttp.ClientConnectorError as error:
            raise TransientError(f"cannot connect ({error.strerror})", unreachable=True) from None
        except (aiohttp.ClientError, OSError) as error:
            raise TransientError(f"connection broken ({type(error).__name__})") from None
        if status != 200:
            raise self._failure(status, data)
        try:
            return orjson.loads(data) if data and is_json else None
        except ValueError:
            raise TransientError("the answer is not complete JSON") from None

    async def persist(
        self, attempt: Callable[[], Coroutine[Any, Any, T]], retries: int | None = None
    ) -> tuple[T, tuple[str, ...]]:
        """Repeats `attempt` until it works. Returns its result, and why each earlier one failed."""
        allowed = self.settings.retries if retries is None else retries
        causes: list[str] = []
        while True:
            try:
                return await attempt(), tuple(causes)
            except TransientError as error:
                if death := self._cause_of_death():
                    raise ServerUnusableError(f"the server died: {death}") from None
                if len(causes) == allowed:
                    kind = ServerUnusableError if error.unreachable else ServerError
                    raise kind(f"{self.url}: {error}, in {allowed + 1} attempts") from None
                delay = min(MAX_BACKOFF, self.settings.backoff * 2 ** min(len(causes), 30))
                causes.append(str(error))
            # Jitter, so that K branches do not come back at once.
            await asyncio.sleep(delay * random.uniform(0.75, 1.25))

    async def _open(self) -> aiohttp.ClientSession:
        return aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(limit=0, keepalive_timeout=KEEP_ALIVE),
            headers={"Authorization": f"Bearer {self._key}"} if self._key else None,
        )

    def _failure(self, status: int, data: bytes) -> Exception:
        try:
            message = str(orjson.loads(data)["error"]["message"])
        except (ValueError, KeyError, TypeError):
            message = data.decode(errors="replace")
        message = " ".join((message.replace(self._key, "***") if self._key else message).split())
        if status in (401, 403):
            problem = "refused the API key" if self._key else "needs an API key"
            return ServerUnusableError(
                f"{self.url} {problem}: set CPT_SERVER_KEY or server.api_key"
            )
        if status in (408, 429) or status >= 500:
            return TransientError(f"HTTP {status} {message[:200]}".strip())
        return RefusedError(status, message[:500])
