awp_agent: "1.0.0"
identity:
  id: analyst
  role: analyst
  description: Reads what a researcher did, and says how to do better.
runtime:
  role: analyst
prompt:
  system: |
    Read the trace with your tool. Then give one correction that would improve a second try.
output:
  contract:
    correction: {type: string, required: true}
    confidence: {type: number, minimum: 0, maximum: 1, required: true}
