awp: "1.0.0"
workflow:
  name: research
  version: "1.0.0"
  description: A manager has a question researched and written up, and the report is checked before the run completes.

orchestration:
  engine: delegation_loop
  delegation_loop:
    manager: agents/manager
    budget:
      max_loops: 8
      max_total_workers: 12
      max_total_tokens: 300000
      max_wall_time: 900
      max_depth: 0
    # The plan names output/report.md, so the gates check that file.
    planning:
      enabled: true
    # A critic reads each result, and one with a critical defect is repaired once.
    critique:
      enabled: true
      max_repair_attempts: 1
    # The critic makes a second opinion needless.
    validation:
      llm:
        enabled: false

observability:
  evaluation:
    enabled: true
    metrics:
      - name: answers_with_confidence
        kind: deterministic_assertion
        params:
          assertions:
            - "'answer' in result"
            - "result.confidence >= 0.5"
    retry_policy:
      enabled: true
      max_repairs: 1
