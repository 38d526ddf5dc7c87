function runPage(id, signal) {
  const base = `v1/runs/${encodeURIComponent(id)}`;
  const [head, notices, budget, shape, timeline, files, detail] = Array.from({ length: 7 }, region);
  const refusal = h("p", { class: "error", role: "alert" });
  let view, picked, following;

  const choose = (run, step) => { picked = { run, step }; wake(); };
  async function act(path, body) {
    refusal.textContent = await request(`${base}/${path}`, { body }).then(() => "", (error) => error.message);
    wake();
  }
  // An event only prompts a refresh. Child runs have logs of their own, which the idle refresh covers.
  async function follow() {
    const reader = (await request(`${base}/events?after=${view.seq}`, { signal })).body?.getReader();
    while (reader && !(await reader.read()).done) wake();
  }
  async function refresh() {
    view = await read(`page/runs/${encodeURIComponent(id)}`, signal);
    if (!view.ended) following ??= follow().catch(() => {}).finally(() => (following = null));
    const { run, ended, task, parent, created_ms, webhook, tenant, priority } = view;
    const rows = treeRows(view);
    const first = picked ?? mostTelling(rows);
    const chosen = first && { run: first.run, step: first.step };
    const [title, boxes] = view.layers.length ? ["Graph", graphBoxes(view)] : ["Delegation tree", treeBoxes(view)];
    document.title = `${run.status} · ${run.workflow} · ${id}`;
    head.show({ id, workflow: run.workflow, status: run.status, ended, task, parent, created_ms, webhook, tenant, priority },
      (data) => drawHead(data, act));
    notices.show({ ...run, usage: null, files: null }, (data) => drawNotices(data, act));
    budget.show(view.budget, drawBudget);
    shape.show({ title, boxes, chosen }, (data) => drawShape(data, choose));
    timeline.show({ rows, from: created_ms, until: view.until_ms, chosen }, (data) => drawTimeline(data, choose));
    files.show(view.files, (data) => drawFiles(data, base));
    const path = chosen && `page/runs/${encodeURIComponent(chosen.run)}/step?step=${encodeURIComponent(chosen.step)}`;
    detail.show(path ? await read(path, signal) : null, drawStep);
  }
  const wake = keepFresh(signal, refresh, () => (view?.ended ? 10000 : 1500));
  return [head, refusal, notices, budget, h("div", { class: "columns" }, h("div", {}, shape, timeline, files), detail)];
}

function mostTelling(rows) {
  const first = (status) => rows.find((step) => step.status === status && !step.children.length);
  return first("failed") ?? first("waiting") ?? first("running") ?? rows.findLast((step) => step.spans.length);
}

function drawHead(run, act) {
  const cancel = () => confirm("Cancel this run? What has finished is kept.") && act("cancel", {});
  return [
    h("div", { class: "bar" }, h("h1", {}, run.workflow), h("span", { id: "status" }, badge(run.status)),
      h("span", { class: "grow dim" }, `${run.id} · ${moment(run.created_ms)}`, run.tenant && ` · tenant ${run.tenant}`,
        run.priority !== "normal" && ` · ${run.priority} priority`, run.parent && [" · part of ", runLink(run.parent)]),
      !run.ended && h("button", { onclick: cancel }, "Cancel run"),
      run.ended && run.status !== "complete" && !run.parent && retryForm(act)),
    h("p", { class: "task" }, run.task),
    run.webhook && h("p", { class: "dim" }, `Webhook: ${run.webhook}`),
  ];
}

function retryForm(act) {
  const caps = ["max_tokens", "max_cost_usd", "max_tool_calls", "max_workers", "max_loops", "max_wall_time"];
  const cap = h("select", { "aria-label": "Cap to raise", onchange: () => (amount.hidden = !cap.value) },
    h("option", { value: "" }, "Same caps"), caps.map((name) => h("option", { value: name }, `New ${name}`)));
  const amount = h("input", { type: "number", hidden: true, placeholder: "New total", "aria-label": "New total" });
  const retry = () => act("retry", cap.value ? { [cap.value]: Number(amount.value) } : {});
  return [cap, amount, h("button", { class: "primary", onclick: retry }, "Retry")];
}

function drawNotices(run, act) {
  const notice = (state, ...body) => h("section", { class: "card notice", "data-state": state }, body);
  return [
    run.reason && notice(run.status, run.reason !== run.status && h("b", {}, run.reason), h("p", {}, run.message)),
    run.waiting.slice(0, 20).map((wait) => notice("waiting", drawWait(wait, act))),
    run.waiting.length > 20 && notice("waiting", `And ${count(run.waiting.length - 20)} more waits.`),
    run.warnings.length > 0 && notice("partial", h("div", { class: "scroll" }, run.warnings.map((each) => h("p", {}, each)))),
  ];
}

function drawWait(wait, act) {
  const { tool, question } = wait.details;
  if (!wait.signal) return [h("b", {}, wait.step), " ", wait.message];
  // One id for this form: a double click sends once, and the same answer to a later wait still counts.
  const signal_id = crypto.getRandomValues(new Uint32Array(3)).join("-");
  const send = (payload) => act("signals", { name: wait.signal, payload, signal_id });
  const hint = tool ? "Reason, if you deny it" : "Payload: JSON or text (optional)";
  const field = h("input", { class: "grow", placeholder: hint, "aria-label": hint });
  const typed = () => {
    try { return JSON.parse(field.value || "null"); } catch { return field.value; }
  };
  return [
    h("p", {}, h("b", {}, wait.step), tool ? " asks to call " : " waits for the signal ", h("b", {}, tool ?? wait.signal)),
    (tool || question) && block(tool ? wait.details.arguments : question),
    h("div", { class: "bar" },
      h("button", { class: "primary", onclick: () => send(tool ? { approved: true } : typed()) }, tool ? "Approve" : "Send signal"),
      tool && h("button", { onclick: () => send({ approved: false, reason: field.value }) }, "Deny"), field),
  ];
}
