"""A bundle that an earlier release compiled must still run. So never change the files here: add others."""

from textwrap import dedent

from awp_celery.testing import Answer

EXPORTED = {
    "workflow.awp.yaml": """
        awp: 1.0.0
        workflow: {name: shop, version: 1.0.0, description: Compiled from Python.}
        orchestration:
          engine: dag
          execution: {mode: conditional, scheduler: ready_queue}
          graph:
          - {id: clerk, agent: clerk}
          - id: label
            depends_on: [{agent: clerk, condition: success}]
            fan_out: {enabled: true, source_field: clerk.tins, variable: item}
            agent: label
        custom_tools:
          declarations:
          - fqn: flow.stock
            file: tools/flow.py
            description: stock
            parameters:
              type: object
              properties: {shelf: {type: integer}}
              required: [shelf]
              additionalProperties: false
        """,
    "agents/clerk/agent.awp.yaml": """
        awp_agent: 1.0.0
        identity: {id: clerk, role: clerk, description: The agent clerk of shop.}
        output: {needs_confidence: false, validator: "_output_validators:validate_clerk"}
        capabilities: {tools: {enabled: true, allowed: [flow.stock]}}
        """,
    "agents/clerk/workflow/instructions/SYSTEM_PROMPT.md": "List the tins.",
    "agents/clerk/workflow/output_schema/output_schema.json": """
        {"type": "object", "required": ["tins"], "properties": {
          "tins": {"type": "array", "items": {"type": "string"}}, "unit": {"type": "string", "default": "g"}}}
        """,
    "agents/label/agent.awp.yaml": """
        awp_agent: 1.0.0
        identity: {id: label, role: label, description: The step label of shop.}
        output: {needs_confidence: false, contract: {type: object, properties: {}}}
        """,
    "agents/label/agent.py": """
        from awp_celery.one_file.stubs import Part

        Agent = Part('shop.py', 'shop', 'label').step('task', 'state', 'item')
        """,
    "_output_validators.py": """
        from awp_celery.one_file.stubs import Part

        validate_clerk = Part('shop.py', 'shop', 'clerk').validate
        """,
    "tools/flow.py": """
        from awp_celery.one_file.stubs import Part


        @Part('shop.py', 'shop', 'stock').tool('flow.stock', secrets=[], repeatable=False, read_only=True)
        def tool_stock(): ...
        """,
    "src/shop.py": """
        from pydantic import BaseModel
        from awp_celery import Workflow

        flow = Workflow("shop")

        class Shelf(BaseModel):
            tins: list[str]
            unit: str = "g"

        @flow.tool(read_only=True)
        def stock(shelf: int):
            return [f"beans {shelf}"]

        flow.agent("clerk", "List the tins.", output=Shelf, tools=[stock])

        @flow.step(for_each="clerk.tins")
        def label(task, state, item):
            return f"{task}: {item} {state['clerk']['unit']}"
        """,
}


def test_an_exported_bundle_still_runs(fleet, source, tmp_path):
    for name, text in EXPORTED.items():
        source(dedent(text), f"shop/{name}", header="")

    def script(call):
        if call.tool_results:
            return {"tins": call.tool_results[0]["data"]}
        return Answer(tool_calls=[("flow_stock", {"shelf": 7})])

    fleet.model.script = script
    result = fleet.client.submit(tmp_path / "shop", "Label").result(timeout=120)

    assert (result.status, result.warnings) == ("complete", ())
    assert result.state["label"]["items"] == [{"result": "Label: beans 7 g"}]
