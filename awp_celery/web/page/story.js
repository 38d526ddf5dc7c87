// The entries of a step's story: its starts, model calls, tool calls, log lines and waits.

const ENTRY_DRAWERS = {
  start: drawStartEntry,
  model: drawModelEntry,
  tool: drawToolEntry,
  log: drawLogEntry,
  wait: drawWaitEntry,
  note: drawNoteEntry,
};
const ROLES = { system: "System", user: "User", assistant: "Model", tool: "Tool result" };

function entryElement(first, signal) {
  // A prompt never changes, so it is read once however often its entry is drawn.
  const prompt = first.ending && promptFold(first, signal);
  const element = region((entry) => ENTRY_DRAWERS[entry.kind](entry, prompt));
  return fill(element, { class: "entry", "data-kind": first.kind }, []);
}

function entryTitle(entry, title, ...rest) {
  const replayed = entry.replayed && h("span", {
    class: "badge",
    title: "The step started again after this call, and took its answer from the journal.",
  }, "replayed");
  return h("p", { class: "bar" }, h("b", { title: moment(entry.at_ms) }, title), rest, replayed);
}

function drawStartEntry({ number, data, at_ms, recorded_calls }) {
  const started = number === 1 ? "Started" : "Started again";
  const replays = recorded_calls > 0 && `, with ${counted(recorded_calls, "call")} to replay from its journal`;
  return remark(`${started} at ${moment(at_ms)} on ${data.worker}`, replays, ".");
}

function drawModelEntry(entry, prompt) {
  const { data, ending } = entry;
  return [
    entryTitle(entry, `Model call ${entry.number}`, dim(data.model), data.error && badge("failed", data.error)),
    h("p", { class: "dim figures" }, callFigures(data, ending?.usage)),
    prompt,
    ending?.error && h("p", { class: "error" }, ending.error),
    ending?.reply && drawMessage(ending.reply, "Reply"),
  ];
}

function callFigures(call, usage) {
  const hasNoPrice = call.micro_usd === undefined && call.tokens > 0;
  const isEstimate = call.estimated || call.cost_estimated;
  const tokens = usage ? `${count(usage.input)} tokens in, ${count(usage.output)} out` : counted(call.tokens, "token");
  return dotted(
    tokens,
    usage && `${count(usage.cached ?? 0)} from cache`,
    usage?.cache_write && `${count(usage.cache_write)} written to cache`,
    hasNoPrice ? "no price" : microDollars(call.micro_usd ?? 0),
    isEstimate && "estimated",
    call.ms !== undefined && duration(call.ms));
}

// The first call's prompt is open. A later one mostly repeats it, and is read when it is asked for.
function promptFold({ run, seq, number }, signal) {
  async function load() {
    const sent = await read(withQuery(pagePath(run, "prompt"), { seq }), signal);
    return sent.map((message) => drawMessage(message, ROLES[message.role] ?? message.role));
  }
  return lazyFold("Prompt as sent", load, { open: number === 1 });
}

function drawMessage(message, title) {
  const drawCall = (call) => block(`→ ${call.name} ${call.arguments}`);
  return h("div", { class: "message", "data-role": message.role },
    h("span", { class: "role" }, title, message.is_error && ": an error"),
    message.content && block(message.content),
    message.tool_calls.map(drawCall),
    message.attachments.length > 0 && remark(`Attached: ${message.attachments.join(", ")}`));
}

function drawToolEntry(entry) {
  const { data, output } = entry;
  const outcome = data.error ? badge("failed", `error ${data.status}`) : badge("complete", "ok");
  const part = (title, value) => h("div", { class: "message" }, h("span", { class: "role" }, title), block(value));
  const isCutShort = typeof parsedOrText(data.arguments) === "string";
  return [
    entryTitle(entry, `Tool ${data.tool}`, outcome, dim(duration(data.ms))),
    data.message && remark(data.message),
    part(isCutShort ? "Arguments, their start only" : "Arguments", data.arguments),
    data.error && h("p", { class: "error" }, data.error),
    !isEmpty(output) && part("Result", output),
  ];
}

function drawLogEntry(entry) {
  return [entryTitle(entry, "Log", dim(entry.data.source)), block(entry.data.text)];
}

function drawWaitEntry(entry) {
  const { data, waited_ms, answer } = entry;
  const title = waited_ms === null ? "Waiting" : `Waited ${duration(waited_ms)}`;
  const purpose = entry.event === "step.retrying" ? `to try again after ${data.reason}` : data.reason;
  const answered = answer?.by ? `Answered by ${answer.by}` : "Answer";
  return [
    entryTitle(entry, title, purpose && badge("waiting", purpose)),
    h("p", {}, data.message),
    answer && h("div", { class: "message" }, h("span", { class: "role" }, answered), block(JSON.stringify(answer.payload))),
  ];
}

function drawNoteEntry({ event, data }) {
  return h("p", {}, data.message ?? data.reason ?? event);
}
