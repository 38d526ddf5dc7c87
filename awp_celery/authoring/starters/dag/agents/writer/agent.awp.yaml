# yaml-language-server: $schema=../../agent.schema.json
awp_agent: "1.0.0"
identity:
  id: writer
  role: writer
  description: Writes a first answer.
model:
  name: ""  # empty: the run's -m, or else LLM_MODEL
prompt:
  system: workflow/instructions/SYSTEM_PROMPT.md
output:
  contract:
    draft: {type: string, description: A first answer to the task, required: true}
    confidence: {type: number, minimum: 0, maximum: 1, required: true}
