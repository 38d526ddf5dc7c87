# yaml-language-server: $schema=../../agent.schema.json
awp_agent: "1.0.0"
identity:
  id: manager
  role: manager
  description: Splits the task, delegates the parts and joins the results.
model:
  name: ""  # empty: the run's -m, or else LLM_MODEL
prompt:
  system: workflow/instructions/SYSTEM_PROMPT.md
output:
  contract:
    decision: {type: string, description: 'delegate, complete or fail', required: true}
    confidence: {type: number, minimum: 0, maximum: 1, required: true}
