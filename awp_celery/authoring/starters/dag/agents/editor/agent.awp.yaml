# yaml-language-server: $schema=../../agent.schema.json
awp_agent: "1.0.0"
identity:
  id: editor
  role: editor
  description: Corrects and shortens the draft.
model:
  name: ""  # empty: the run's -m, or else LLM_MODEL
prompt:
  system: workflow/instructions/SYSTEM_PROMPT.md
output:
  contract:
    answer: {type: string, description: The finished answer, required: true}
    confidence: {type: number, minimum: 0, maximum: 1, required: true}
