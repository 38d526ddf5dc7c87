// The form that starts a run of a deployed workflow.

function startView(query, signal) {
  const holder = h("div", { class: "slim" }, h("h1", {}, "Start a run"));
  const nothing = ["No workflow is deployed. Deploy one with ", h("code", {}, "awp-celery deploy DIR"), "."];
  function offer(names) {
    const body = names.length ? startForm(names, query.workflow) : remark(nothing);
    holder.append(h("section", { class: "card" }, body));
  }
  read("v1/workflows", signal).then(offer, report);
  return holder;
}

function startForm(names, chosen) {
  const options = names.map((name) => h("option", { value: name, selected: name === chosen }, name));
  const workflow = h("select", { name: "workflow" }, options);
  const task = h("textarea", { name: "task", rows: 5, required: true });
  const files = h("input", { name: "files", type: "file", multiple: true });
  const model = h("input", { name: "model" });
  const tenant = h("input", { name: "tenant" });
  const caps = CAPS.map((cap) => h("input", { name: cap.name, type: "number", min: 0, step: cap.step }));
  // If an answer is lost and the same request is sent again, its id keeps it from starting a second run.
  let unanswered = null;

  async function start() {
    const body = { workflow: workflow.value, task: task.value, inputs: await encodedFiles(files.files) };
    for (const field of [model, tenant]) {
      if (field.value.trim()) body[field.name] = field.value.trim();
    }
    for (const field of caps) {
      if (field.value) body[field.name] = Number(field.value);
    }
    const text = JSON.stringify(body);
    if (unanswered?.text !== text) unanswered = { text, run_id: randomId() };
    const { run_id } = await post("v1/runs", { ...body, run_id: unanswered.run_id });
    location.hash = runAddress(run_id);
  }

  return actionForm(start,
    labelled("Workflow", workflow),
    labelled("Task", task),
    labelled("Files", files, "The run finds them among its inputs."),
    h("div", { class: "fields" },
      labelled("Model", model, "Leave it empty for the workflow's own."),
      !caller.tenant && labelled("Tenant", tenant, "Whose limits the run counts against, if anyone's.")),
    h("fieldset", {},
      h("legend", {}, "Caps"),
      remark("Each is a total for the run. It sets a cap, or lowers the workflow's own."),
      h("div", { class: "fields" }, CAPS.map((cap, index) => labelled(cap.words, caps[index])))),
    h("button", { class: "primary" }, "Start"));
}

// The files as the API takes them. Each goes as base64, so that its bytes arrive unchanged.
async function encodedFiles(files) {
  const inputs = new Map();
  for (const file of files) {
    if (inputs.has(file.name)) throw new Error(`Two files are named ${file.name}. Rename one.`);
    inputs.set(file.name, { base64: await base64Of(file) });
  }
  return Object.fromEntries(inputs);
}

function base64Of(file) {
  return new Promise((resolve, reject) => {
    const reader = new FileReader();
    reader.onload = () => resolve(reader.result.split("base64,")[1] ?? "");
    reader.onerror = () => reject(new Error(`${file.name} cannot be read. Choose it again.`));
    reader.readAsDataURL(file);
  });
}
