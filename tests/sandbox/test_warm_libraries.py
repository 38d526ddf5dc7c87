"""Which libraries are imported ahead of a job, and that a job sees them as it would in a cold start."""

import os
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, nullcontext
from types import SimpleNamespace

import pytest

from awp_celery.interrupt import Interrupt
from awp_celery.limits import Limits
from awp_celery.sandbox.channel import Channel
from awp_celery.sandbox.warm.libraries import Lessons, Start
from awp_celery.sandbox.warm.pool import WarmPool
from awp_celery.steps import job_process

LIBRARY = """
import os, base
PID = os.getpid()
MODE = os.environ.get("MODE") or base.MODE or ("moved" if os.path.exists("marker") else "live")
def later():
    import lazy
    return lazy.PID
"""
AGENT = """
import os, sys
class Agent:
    def run(self, task, state):
        {prepare}
        import library
        return [{value}, library.PID != os.getpid()]
"""


class Flow:
    """A workflow and its installed libraries. Each run gives a value, and whether `library` was imported ahead."""

    def __init__(self, folder):
        self.folder = folder
        self.write("site/library.py", LIBRARY)
        self.write("site/base.py", "MODE = None")
        self.write("site/lazy.py", "import os\nPID = os.getpid()")
        self.env = {"PYTHONPATH": str(folder / "site")}
        self.attempt = SimpleNamespace(
            settings=SimpleNamespace(warm_processes=4, warm_idle_seconds=60),
            workflow=SimpleNamespace(
                bundle=SimpleNamespace(digest=str(folder), files={}),
                manifest=SimpleNamespace(workflow=SimpleNamespace(name=str(folder))),
            ),
            clock=SimpleNamespace(paused=nullcontext),
            interrupt=Interrupt(),
            scratch=folder,
        )

    def write(self, path, text):
        (self.folder / path).parent.mkdir(parents=True, exist_ok=True)
        (self.folder / path).write_text(text)

    def run(self, agent="a", prepare="pass", value="library.MODE", **variables):
        path = f"agents/{agent}/agent.py"
        self.write(f"code/{path}", AGENT.format(prepare=prepare, value=value))
        job = {"job": "agent", "path": path, "class_name": "Agent", "task": "", "state": {}}
        job["code"] = str(self.folder / "code")
        with closing(Channel(Limits())) as channel, tempfile.TemporaryFile() as output:
            ends = {"folder": self.folder, "channel": channel.theirs.fileno(), "output": output}
            group = job_process.start_job_process(
                self.attempt, job, env=self.env, own_variables=variables, **ends
            )
            with group:
                channel.send(job, 60)
                return tuple(channel.receive(60, group.is_running)["done"])


@pytest.fixture
def flow(tmp_path, monkeypatch):
    pool = WarmPool(job_process._HOST, 4, 60)
    monkeypatch.setattr(job_process, "_pool", lambda *_: pool)
    yield Flow(tmp_path)
    for process in pool._living:
        process._kill()


@pytest.mark.parametrize(
    ("prepare", "mode"),
    [
        ("import helper", "helped"),
        ("import dotenv; dotenv.load_dotenv('.env')", "loaded"),
        ("os.chdir('elsewhere')", "moved"),
        ("sys.path.insert(0, os.path.abspath('vendor'))", "vendored"),
        ("import base; base.MODE = 'patched'", "patched"),
    ],
)
def test_a_library_sees_what_the_code_prepared_though_another_agent_has_it_ahead(flow, prepare, mode):
    flow.write("code/helper.py", "import os\nos.environ['MODE'] = 'helped'")
    flow.write("site/dotenv.py", "import os\ndef load_dotenv(path): os.environ['MODE'] = 'loaded'")
    flow.write("elsewhere/marker", "")
    flow.write("vendor/base.py", "MODE = 'vendored'")

    assert [flow.run(), flow.run()] == [("live", False), ("live", True)]
    assert [flow.run("b", prepare), flow.run("b", prepare)] == [(mode, False)] * 2
    assert flow.run() == ("live", True)


def test_preparing_that_changes_nothing_stays_warm(flow):
    flow.write("code/library/notes.txt", "A folder with no __init__.py hides nothing.")
    prepare = "os.environ.update({}); os.chdir('.'); sys.path.insert(0, '/absent')"

    assert [flow.run(prepare=prepare), flow.run(prepare=prepare)] == [("live", False), ("live", True)]


def test_what_a_library_imports_at_first_use_is_imported_ahead(flow):
    value = "library.later() != os.getpid()"

    assert [flow.run(value=value), flow.run(value=value)] == [(False, False), (True, True)]


def test_a_burst_learns_from_its_first_job_while_that_still_runs(flow):
    os.mkfifo(flow.folder / "gate")
    with ThreadPoolExecutor(1) as thread:
        first = thread.submit(flow.run, value="open('gate').read()")
        with (flow.folder / "gate").open("w"):
            assert flow.run("b") == ("live", True)

    assert first.result() == ("", False)


def test_the_workflows_own_modules_are_never_imported_ahead(flow):
    flow.write("code/lib/helper.py", "import os\nPID = os.getpid()")
    own = {"prepare": "from lib import helper", "value": "helper.PID == os.getpid()"}

    assert [flow.run(**own), flow.run(**own)] == [(True, False), (True, True)]


@pytest.mark.parametrize("reading", ["os.getenv('URL')", "dict(os.environ).get('URL')"])
def test_a_library_that_reads_a_jobs_own_variable_is_left_to_the_job(flow, caplog, reading):
    flow.env["URL"] = "the worker's"
    flow.write("site/base.py", f"import os\nMODE = {reading}")

    assert [flow.run(URL=url) for url in "abc"] == [(url, False) for url in "abc"]
    assert caplog.text.count("base reads URL as it is imported") == 1


def test_a_warm_process_lacks_the_workers_value_of_a_jobs_own_variable(flow):
    flow.env["URL"] = "inherited"
    value = "b'URL=inherited' in open('/proc/self/environ', 'rb').read()"

    assert [flow.run(value=value, URL=url) for url in "ab"] == [(False, False), (False, True)]


@pytest.mark.parametrize("reading", ["open('base.cfg').read()", "(Path.cwd() / 'base.cfg').read_text()"])
def test_a_library_that_reads_a_file_of_the_working_folder_is_left_to_the_job(flow, reading):
    flow.write("base.cfg", "mine")
    flow.write("site/base.py", f"from pathlib import Path\nMODE = Path('base.cfg').exists() and {reading}")

    assert [flow.run(prepare="import base"), flow.run("b")] == [("mine", False)] * 2


def test_a_library_that_fails_ahead_does_not_keep_others_cold(flow, caplog):
    flow.write("site/fussy.py", "import os\nos.makedirs('made', exist_ok=True)")

    assert [flow.run(prepare="import fussy") for _ in range(2)] == [("live", False), ("live", True)]
    assert "importing fussy raised" in caplog.text


def test_a_compiled_library_that_cannot_be_imported_anew_is_left_to_later_jobs(flow):
    flow.write("site/library.py", "import os, psutil\nPID = os.getpid()")
    plain = {"value": "'psutil' in sys.modules"}
    prepared = {"prepare": "os.environ['MODE'] = 'x'", **plain}

    assert [flow.run(**plain), flow.run(**plain)] == [(True, False), (True, True)]
    assert [flow.run("b", **prepared), flow.run("b", **prepared)] == [(True, False)] * 2


def test_lessons_keep_their_order_and_pass_over_what_is_no_module():
    lessons = Lessons(["agents/a/agent.py", "calendar.py", "other/csv.py"])
    one, other = Start("agent", "agents/a/agent.py"), Start("agent", "agents/b/agent.py")
    lessons.learn(one, "plain z\nplain a.b\nplain this\nplain no good\nplain cut_sho")
    lessons.learn(other, "disturbed z\n")

    assert lessons.needs_of(one).libraries == ("z", "a.b")
    assert lessons.needs_of(one).own_names == {"agent", "calendar"}
    assert (lessons.needs_of(one).left_out, lessons.needs_of(other).left_out) == (set(), {"z"})
