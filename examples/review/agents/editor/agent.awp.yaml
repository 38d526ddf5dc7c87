awp_agent: "1.0.0"
identity:
  id: editor
  role: judge
  description: Weighs both cases.
prompt:
  system: |
    Weigh the case for the proposal against the case against it, and say what to do.
output:
  contract:
    verdict: {type: string, description: 'adopt, revise or reject', required: true}
    reasons: {type: string, required: true}
    confidence: {type: number, minimum: 0, maximum: 1, required: true}
