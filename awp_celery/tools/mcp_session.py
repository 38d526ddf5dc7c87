"""A session with an MCP server, for code that is not async. Importing this needs the `mcp` extra."""

import json
import os
import sys
import tempfile
import threading
import time
from collections import deque
from collections.abc import Awaitable, Callable
from concurrent.futures import Future
from contextlib import AsyncExitStack, ExitStack, suppress
from pathlib import Path
from typing import Any, Self, TypeVar

import anyio
import httpx2
from anyio.from_thread import start_blocking_portal
from mcp import Client, MCPError, StdioServerParameters, stdio_client, types
from mcp.client.streamable_http import streamable_http_client

from awp_celery.json_object import Json
from awp_celery.runlog.values import encodable
from awp_celery.settings import McpServer
from awp_celery.tools.errors import ToolError
from awp_celery.tools.types import Scope

T = TypeVar("T")

_LAUNCHER = str(Path(__file__).with_name("mcp_launcher.py"))
# How much of the end of a server's stderr is read at a time, and how much of that an error shows.
_OUTPUT_READ_BYTES = 65536
_OUTPUT_SHOWN_CHARS = 500
# How many log notifications are held between two questions. The latest are kept.
_LOG_LINES = 1000
_CANCEL_SECONDS = 1


class Session:
    """A connection to one server. It is made on first use, and again after it has broken.

    The SDK is async, so it runs in an event loop on another thread, which `_portal` reaches.
    """

    def __init__(self, name: str, server: McpServer, scope: Scope) -> None:
        self._name = name
        self._server = server
        self._scope = scope
        self._client: Future[Client] = Future()
        # The task that keeps the connection open. It is done once the connection has broken.
        self._holder: Future[None] | None = None
        # How many bytes of the server's stderr the step has been given.
        self._output_given = 0
        self._log_lines: deque[str] = deque(maxlen=_LOG_LINES)

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            self._output = stack.enter_context(tempfile.TemporaryFile("w+"))
            self._portal = stack.enter_context(start_blocking_portal())
            self._resources = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        with self._resources:  # Leaving this waits for the SDK to stop the server.
            self._disconnect()

    def list_tools(self, seconds: float) -> list[types.Tool]:
        async def every_page(client: Client) -> list[types.Tool]:
            page = await client.list_tools()
            tools = list(page.tools)
            cursors = set()
            # A server that ignores the cursor would give the same page for ever.
            while page.next_cursor and page.next_cursor not in cursors:
                cursors.add(page.next_cursor)
                page = await client.list_tools(cursor=page.next_cursor)
                tools += page.tools
            return tools

        try:
            return self._ask(every_page, seconds)
        except TimeoutError:
            problem = f"did not list its tools within {seconds:g} s"
            raise ToolError(408, self._for_the_operator(problem)) from None

    def call_tool(self, tool: types.Tool, arguments: Json, seconds: float) -> types.CallToolResult:
        as_text = json.dumps(arguments, ensure_ascii=False)
        if encodable(as_text) != as_text:  # The SDK would drop the connection.
            raise ToolError(400, "The arguments hold half of a surrogate pair. Write the whole character.")
        try:
            if tool.execution and tool.execution.task_support == "required":
                return self._ask(lambda client: _call_as_task(client, tool.name, arguments), seconds)
            return self._ask(lambda client: client.call_tool(tool.name, arguments), seconds)
        except TimeoutError:
            raise ToolError(
                408, f"The MCP server {self._name} did not answer in time. Allow the tool more time."
            ) from None

    def _ask(self, question: Callable[[Client], Awaitable[T]], seconds: float) -> T:
        """Put a question to the server, connecting first if need be.

        Raises TimeoutError if the answer is late, and ToolError for any other failure.
        """
        deadline = time.monotonic() + seconds
        if self._holder is None or self._holder.done():
            self._client = Future()
            self._holder = self._portal.start_task_soon(self._hold, self._client)
        try:
            client = self._wait(self._client, self._holder, deadline)
            answer = self._portal.start_task_soon(question, client)
            try:
                return self._wait(answer, self._holder, deadline)
            finally:
                answer.cancel()
        except (ToolError, TimeoutError):
            raise
        except Exception as error:
            raise self._failure(error) from None
        finally:
            self._hand_over_output()

    def _wait(self, wanted: "Future[T]", holder: "Future[None]", deadline: float) -> T:
        """Wait for a future, but only until the connection breaks, the deadline passes or the lease is lost."""
        woken = threading.Event()
        wanted.add_done_callback(lambda _: woken.set())
        holder.add_done_callback(lambda _: woken.set())
        with self._scope.interrupt.calling(woken.set):
            woken.wait(max(0, deadline - time.monotonic()))
        if wanted.done():
            return wanted.result()
        if holder.done():
            raise holder.exception() or ConnectionError("the connection closed")
        if self._scope.interrupt.fired:
            raise ToolError(408, f"The call to the MCP server {self._name} was interrupted.")
        raise TimeoutError

    async def _hold(self, connected: "Future[Client]") -> None:
        # The SDK's contexts must be entered and left by one task.
        async with AsyncExitStack() as stack:
            client = Client(
                await self._transport(stack),
                cache=None,
                validate_tool_results=False,
                middleware=[_let_tasks_pass],
                logging_callback=self._log,
                log_level="info",
            )
            connected.set_result(await stack.enter_async_context(client))
            await anyio.sleep_forever()

    async def _log(self, params: types.LoggingMessageNotificationParams) -> None:
        data = params.data
        text = data if isinstance(data, str) else json.dumps(data, ensure_ascii=False)
        origin = f"{params.level.upper()} {params.logger or ''}".strip()
        self._log_lines.append(f"{origin}: {text}\n")

    async def _transport(self, stack: AsyncExitStack) -> Any:
        server = self._server
        if server.url:
            headers = {name: value.get_secret_value() for name, value in server.headers.items()}
            http = await stack.enter_async_context(httpx2.AsyncClient(headers=headers, timeout=None))
            return streamable_http_client(server.url, http_client=http)
        # The SDK adds only HOME, PATH and the like to this, so the server sees no provider key.
        env = {name: value.get_secret_value() for name, value in server.env.items()}
        args = ["-I", "-S", _LAUNCHER, str(os.getpid()), *server.command]
        return stdio_client(StdioServerParameters(command=sys.executable, args=args, env=env), self._output)

    def _disconnect(self) -> None:
        if self._holder:
            self._holder.cancel()
        self._holder = None

    def _failure(self, error: BaseException) -> ToolError:
        """The error to give the agent. Unless the server merely refused the request, this also disconnects."""
        while isinstance(error, BaseExceptionGroup):
            error = error.exceptions[0]
        detail = self._scope.secrets.redact(str(error)).rstrip(".") or type(error).__name__
        if isinstance(error, MCPError) and error.code != types.CONNECTION_CLOSED and self._client.done():
            status = 400 if error.code == types.INVALID_PARAMS else 502
            return ToolError(status, f"The MCP server {self._name} refused the request: {detail}.")
        self._disconnect()
        return ToolError(502, self._for_the_operator(f"cannot be reached: {detail}"))

    def _for_the_operator(self, problem: str) -> str:
        """A message on a problem with the server, with the end of what it wrote to stderr."""
        message = f"The MCP server {self._name} {problem}. The operator checks mcp_servers.{self._name}."
        written, _ = self._output_from(0)
        # Secrets are masked before the cut, which could halve one.
        if output := self._scope.secrets.redact(written).strip()[-_OUTPUT_SHOWN_CHARS:]:
            message += f" Its last output:\n{output}"
        return message

    def _hand_over_output(self) -> None:
        """Give the step what the server has written and logged since the last time."""
        text, self._output_given = self._output_from(self._output_given)
        if text and not text.endswith("\n"):
            text += "\n"
        while self._log_lines:
            text += self._log_lines.popleft()
        if text:
            self._scope.printed(f"MCP server {self._name}", text)

    def _output_from(self, offset: int) -> tuple[str, int]:
        """What the server's process has written to stderr from an offset on, or the end of that, and where it ends."""
        descriptor = self._output.fileno()
        end = os.fstat(descriptor).st_size
        start = max(offset, end - _OUTPUT_READ_BYTES)
        text = os.pread(descriptor, end - start, start).decode(errors="replace")
        if start > offset:
            # The line that was cut may start with half a secret, which would not be masked.
            text = "[earlier output left out]\n" + text.partition("\n")[2]
        return text, end


async def _call_as_task(client: Client, name: str, arguments: Json) -> types.CallToolResult:
    """Call a tool that its server runs only as a task, and wait for the result."""
    send = client.session.send_request
    params = types.CallToolRequestParams(name=name, arguments=arguments, task=types.TaskMetadata())
    created = await send(types.CallToolRequest(params=params), types.CreateTaskResult)
    task_id = created.task.task_id
    try:
        asking = types.GetTaskPayloadRequest(params=types.GetTaskPayloadRequestParams(task_id=task_id))
        return await send(asking, types.CallToolResult)
    except anyio.get_cancelled_exc_class():
        # A task would otherwise go on after its call has been given up.
        with anyio.move_on_after(_CANCEL_SECONDS, shield=True), suppress(MCPError):
            cancel = types.CancelTaskRequest(params=types.CancelTaskRequestParams(task_id=task_id))
            await send(cancel, types.CancelTaskResult)
        raise


async def _let_tasks_pass(message: Any, call_next: Any) -> Any:
    """The SDK refuses an answer to a call that has no `content`, as one that only names a task has none."""
    answer = await call_next(message)
    return {"content": [], **answer} if message.method == "tools/call" else answer
