// The list of runs.

const RUN_STATUSES = ["pending", "running", "suspended", "complete", "partial", "failed", "cancelled"];
const LIST_REFRESH_MS = 3000;
const RUN_COLUMNS = [
  { title: "Run", cell: (run) => runLink(run.run_id) },
  { title: "Status", cell: (run) => badge(run.status) },
  { title: "Workflow", cell: (run) => run.workflow },
  { title: "Tenant", cell: (run) => run.tenant, class: "wide-only" },
  { title: "Priority", cell: (run) => run.priority, class: "wide-only" },
  { title: "Created", cell: (run) => dim(moment(run.created_ms)), class: "wide-only" },
];

function listView(query, signal) {
  const workflows = new Set(query.workflow ? [query.workflow] : []);
  const workflowPicker = region((names) =>
    picker("Workflow", anyOrOneOf("workflow", names), query.workflow, filterBy("workflow")));
  const found = region((listed) => drawRuns(listed, (before) => change({ before })));

  function change(choices) {
    Object.assign(query, choices);
    keepInAddress(query);
    wake();
  }
  function filterBy(name) {
    return (value) => change({ [name]: value, before: null });
  }
  function offer(names) {
    for (const name of names) workflows.add(name);
    workflowPicker.show([...workflows].sort());
  }
  async function refresh() {
    const asked = { ...query };
    const listed = await read(withQuery("page/runs", asked), signal);
    offer(listed.runs.map((run) => run.workflow));
    found.show({ ...listed, isFiltered: Object.values(asked).some(Boolean), isFirstPage: !asked.before });
  }

  const wake = keepFresh(signal, refresh, () => LIST_REFRESH_MS);
  read("v1/workflows", signal).then(offer, report);
  return [
    h("div", { class: "bar filters" },
      h("h1", { class: "grow" }, "Runs"),
      searchBox("Search runs", query.search, filterBy("search")),
      picker("Status", anyOrOneOf("status", RUN_STATUSES), query.status, filterBy("status")),
      workflowPicker,
      !caller.tenant && searchBox("Any tenant", query.tenant, filterBy("tenant"))),
    h("section", { class: "card" }, found),
  ];
}

function drawRuns({ runs, has_older, isFiltered, isFirstPage }, listFrom) {
  const nothing = isFiltered ? "No runs match." : "There are no runs yet.";
  return [
    runs.length ? table(RUN_COLUMNS, runs) : remark(nothing),
    h("div", { class: "bar pager" },
      !isFirstPage && button("Newest runs", () => listFrom(null)),
      has_older && button("Older runs", () => listFrom(runs.at(-1).run_id))),
  ];
}
