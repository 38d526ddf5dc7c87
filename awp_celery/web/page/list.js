const STATUSES = ["pending", "running", "suspended", "complete", "partial", "failed", "cancelled"];

function listPage(query, signal) {
  const table = region();
  const limit = Number(query.get("limit") ?? 50);
  const choose = (name, value) => {
    query.delete("before");
    value ? query.set(name, value) : query.delete(name);
    location.hash = `/?${query}`;
  };
  const option = (name, value) => h("option", { selected: query.get(name) === value }, value);
  const select = (name, values) =>
    h("select", { "aria-label": name, onchange: (event) => choose(name, event.target.value) },
      h("option", { value: "" }, `Any ${name}`), values.map((value) => option(name, value)));
  const workflows = select("workflow", query.getAll("workflow"));
  const offer = (names) => {
    for (const name of names) {
      if (![...workflows.options].some((each) => each.value === name)) workflows.append(option("workflow", name));
    }
  };
  const open = (event) => (location.hash = `/runs/${encodeURIComponent(event.target.value.trim())}`);

  read("v1/workflows", signal).then(offer, report);
  keepFresh(signal, async () => {
    const runs = await read(`v1/runs?${query}`, signal);
    offer(new Set(runs.map((run) => run.workflow)));
    table.show(runs, () => [
      runs.length ? runTable(runs) : h("p", { class: "dim" }, "No runs match."),
      runs.length === limit && h("p", {}, h("button", { onclick: () => choose("before", runs.at(-1).run_id) }, "Older runs")),
    ]);
  }, () => 2000);
  document.title = "Runs · awp-celery";
  return [
    h("div", { class: "bar" }, h("h1", { class: "grow" }, "Runs"), select("status", STATUSES), workflows,
      h("input", { placeholder: "Any tenant", "aria-label": "Tenant", value: query.get("tenant"),
        onchange: (event) => choose("tenant", event.target.value.trim()) }),
      h("input", { placeholder: "Open a run by id", "aria-label": "Run id", onchange: open })),
    h("section", { class: "card" }, table),
  ];
}

function runTable(runs) {
  const row = (tag, cells) => h("tr", {}, cells.map((cell) => h(tag, {}, cell)));
  return h("table", {}, row("th", ["Run", "Status", "Workflow", "Tenant", "Priority", "Created"]),
    runs.map((run) => row("td",
      [runLink(run.run_id), badge(run.status), run.workflow, run.tenant, run.priority, dim(moment(run.created))])));
}
