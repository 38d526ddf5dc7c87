awp: "1.0.0"
workflow:
  name: summaries
  version: "1.0.0"
  description: Map-reduce. Each input file is summarised by a task of its own, and the points are merged.

orchestration:
  graph:
    - {id: splitter, agent: splitter, on_failure: abort}
    - id: summariser
      agent: summariser
      depends_on: [splitter]
      fan_out:
        enabled: true
        source_field: splitter.documents
        variable: document
        max_parallel: 20
        aggregation: reduce
        reducer: merge_json_arrays
        field: points

state:
  sharing:
    strategy: isolated  # so that each task is shown its own document, not all of them
