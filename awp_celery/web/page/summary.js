// What a run's view says of the run as a whole: its heading and buttons, its budget and its files.

const CAPS = [
  { name: "max_tokens", words: "Tokens", step: 1 },
  { name: "max_cost_usd", words: "Cost in dollars", step: "any" },
  { name: "max_tool_calls", words: "Tool calls", step: 1 },
  { name: "max_workers", words: "Agent runs", step: 1 },
  { name: "max_loops", words: "Manager turns", step: 1 },
  { name: "max_wall_time", words: "Seconds of work", step: "any" },
];
const RESOURCES = {
  tokens: { words: "Tokens", format: count },
  micro_usd: { words: "Cost", format: microDollars },
  tool_calls: { words: "Tool calls", format: count },
  workers: { words: "Agent runs", format: count },
  loops: { words: "Manager turns", format: count },
  wall_ms: { words: "Working time", format: duration },
};
const DOWNLOAD_KEPT_MS = 60_000;

// Only what the heading shows, so that it is not drawn again with each event.
function headOf(view) {
  const { run_id, workflow, status, loss } = view.run;
  const { ended, task, parent, forked_from, created_ms, webhook, tenant, priority } = view;
  return { run_id, workflow, status, loss, ended, task, parent, forked_from, created_ms, webhook, tenant, priority };
}

function drawHead(run, onchange) {
  const about = dotted(
    run.run_id,
    moment(run.created_ms),
    run.tenant && `tenant ${run.tenant}`,
    run.priority !== "normal" && `${run.priority} priority`,
    run.loss && `loss ${run.loss.total.toFixed(LOSS_PLACES)}`,
    run.parent && ["part of ", runLink(run.parent)],
    run.forked_from && ["forked from ", runLink(run.forked_from)]);
  return [
    bar(
      h("h1", {}, run.workflow),
      h("span", { id: "status" }, badge(run.status)),
      h("span", { class: "grow dim about" }, about),
      drawControls(run, onchange)),
    h("p", { class: "task" }, run.task),
    run.webhook && remark(`Webhook: ${run.webhook}`),
  ];
}

function drawControls(run, onchange) {
  if (!may("manage")) return lacking("manage", "cancel, retry or fork");
  if (!run.ended) return cancelForm(run.run_id, onchange);
  const mayRetry = run.status !== "complete" && !run.parent;
  return mayRetry && retryForm(run.run_id, onchange);
}

function cancelForm(runId, onchange) {
  async function cancel() {
    if (!confirm("Cancel this run? What has finished is kept.")) return;
    await post(apiPath(runId, "cancel"), {});
    onchange();
  }
  return actionForm(cancel, h("button", {}, "Cancel run"));
}

function retryForm(runId, onchange) {
  const amount = h("input", { type: "number", step: "any", hidden: true, placeholder: "New total", "aria-label": "New total" });
  const choices = [["", "Same caps"], ...CAPS.map((cap) => [cap.name, `New cap: ${cap.words}`])];
  const cap = picker("Cap to raise", choices, "", (name) => {
    amount.hidden = !name;
    amount.required = Boolean(name);
  });
  async function retry() {
    const caps = cap.value ? { [cap.value]: Number(amount.value) } : {};
    await post(apiPath(runId, "retry"), caps);
    onchange();
  }
  return actionForm(retry, bar(cap, amount, h("button", { class: "primary" }, "Retry")));
}

function drawBudget(budget) {
  function drawResource([resource, { used, reserved, cap }]) {
    const { words, format } = RESOURCES[resource];
    const hasCap = cap !== null;
    return h("div", {},
      dim(dotted(words, reserved > 0 && `${format(reserved)} reserved`)),
      h("div", {}, h("b", {}, format(used)), dim(hasCap ? ` of ${format(cap)}` : " · no cap")),
      hasCap && meter(used, cap, reserved));
  }
  return h("section", { class: "card meters", "aria-label": "Budget" }, Object.entries(budget).map(drawResource));
}

function drawFiles(runId, files) {
  function drawFile({ path, bytes }) {
    const save = () => download(runId, path).catch(report);
    return h("p", {}, button(path, save, { class: "link" }), dim(` ${counted(bytes, "byte")}`));
  }
  return files.length > 0 && card("Files", scrolling(files.map(drawFile)));
}

// A plain link could not send the token.
async function download(runId, path) {
  const names = path.split("/");
  const reply = await request(apiPath(runId, `files/${names.map(encodeURIComponent).join("/")}`));
  const href = URL.createObjectURL(await reply.blob());
  h("a", { href, download: names.at(-1) }).click();
  setTimeout(() => URL.revokeObjectURL(href), DOWNLOAD_KEPT_MS);
}
