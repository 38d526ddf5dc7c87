awp: "1.0.0"
workflow:
  name: survey
  version: "1.0.0"
  description: Surveys a Python source tree. The task is a package's name or a folder's full path. No model is used.

orchestration:
  graph:
    - id: finder
      agent: finder
      on_failure: abort
    - {id: sizes, agent: sizes, depends_on: [finder]}
    - {id: imports, agent: imports, depends_on: [finder]}
    - {id: docstrings, agent: docstrings, depends_on: [finder]}
    - id: report
      agent: report
      depends_on:
        - {agent: sizes, condition: success}
        - {agent: imports, condition: success}
        - {agent: docstrings, condition: success}
  execution:
    error_handling:
      max_retries: 0
