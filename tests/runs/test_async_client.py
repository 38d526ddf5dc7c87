import asyncio
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from awp_celery import AsyncClient, AsyncRunHandle, Client, RunHandle, UnknownRun
from tests.support.folders import graph_files, write

GATED = graph_files({"gate": {"type": "wait", "agent": "", "signal": "go"}, "send": ["gate"]})


@pytest.mark.parametrize(("plain", "awaited"), [(Client, AsyncClient), (RunHandle, AsyncRunHandle)])
def test_both_have_the_same_methods(plain, awaited):
    """A method added to the first needs a line in async_client.py."""
    first, second = ({name for name in vars(each) if name[0] != "_"} for each in (plain, awaited))

    assert first == second


def test_forty_waiters_leave_the_only_thread_free(fleet):
    async def kinds(handle):
        return [event.kind async for event in handle.events(follow=True)]

    async def main():
        asyncio.get_running_loop().set_default_executor(ThreadPoolExecutor(1))
        async with AsyncClient(fleet.server.url) as client:
            handle = await client.submit(await client.deploy(fleet.write(GATED)), "Wait")
            with pytest.raises(TimeoutError, match="is still"):
                await handle.result(0.01)
            with pytest.raises(UnknownRun):
                await client.get("nobody")
            waiters = asyncio.gather(*(handle.result(60) for _ in range(20)))
            followers = asyncio.gather(*(kinds(handle) for _ in range(20)))
            while sum(each["cmd"] == "xread" for each in fleet.server.redis.client_list()) < 40:
                await handle.status()
            await handle.signal("go")
            return await waiters, await followers

    results, followed = asyncio.run(main())

    assert {result.status for result in results} == {"complete"}
    assert followed == [[event.kind for event in fleet.client.get(results[0].run_id).events()]] * 20


@pytest.mark.slow
def test_embedded_with_a_cancel_and_a_retry(model, tmp_path):
    async def main():
        async with AsyncClient() as client:
            handle = await client.submit(write(tmp_path / "flow", GATED), "Wait")
            assert (await handle.cancel()).status == "cancelled"
            assert await handle.retry() is handle
            await handle.signal("go")
            return await handle.result(60)

    assert asyncio.run(main()).status == "complete"


def test_importing_the_clients_loads_nothing_slow():
    code = "import sys; from awp_celery import AsyncClient, Client; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout

    assert not {"celery", "kombu", "fastapi", "genai_prices", "mcp"} & set(loaded.split())
