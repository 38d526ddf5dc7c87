import json

from awp_celery.testing import Answer
from tests.support.schemas import fitting_answer


def test_the_coordinator_assigns_work_and_the_specialist_reports_back(corpus, fleet):
    def script(call):
        is_specialist = "arithmetic_add" in call.tools
        if call.tool_results:
            found = json.dumps([each["data"] or each["status"] for each in call.tool_results])
            return fitting_answer(call) | ({"analysis": found} if is_specialist else {})
        assign = {"to": "specialist", "content": "Price the tea", "channel": "task_assignments"}
        report = {"to": "*", "content": "Priced", "channel": "status_updates"}
        if not is_specialist:
            return Answer(tool_calls=[("agent.send_message", assign)])
        sends = [("agent.send_message", each) for each in (report, assign)]
        return Answer(tool_calls=[("agent.list_messages", {"from_agent": "coordinator"}), *sends])

    fleet.model.script = script
    done = fleet.command("run", corpus / "workflows/03-chat-team", "-t", "Plan a tea shop", "--json")

    assert done.returncode == 0, done.stderr
    assert "communication" not in done.stderr
    listed, reported, forbidden = json.loads(json.loads(done.stdout)["state"]["specialist"]["analysis"])
    assert [message["content"] for message in listed["messages"]] == ["Price the tea"]
    assert (reported["channel"], forbidden) == ("status_updates", 403)
