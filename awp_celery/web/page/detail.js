const RESOURCES = {
  tokens: ["Tokens", count],
  micro_usd: ["Cost", (micro) => `$${(micro / 1e6).toFixed(micro < 1e6 && micro % 1e4 ? 4 : 2)}`],
  tool_calls: ["Tool calls", count],
  workers: ["Agent runs", count],
  loops: ["Manager turns", count],
  wall_ms: ["Working time", duration],
};

function drawBudget(budget) {
  const meter = ([resource, { used, reserved, cap }]) => {
    const [name, format] = RESOURCES[resource];
    const part = (amount) => h("i", { style: { width: `${(100 * amount) / cap}%` } });
    const state = used >= cap ? "failed" : used >= 0.8 * cap ? "waiting" : "running";
    return h("div", {}, dim(name, reserved > 0 && ` · ${format(reserved)} reserved`),
      h("div", {}, h("b", {}, format(used)), dim(cap == null ? " · no cap" : ` of ${format(cap)}`)),
      cap != null && h("div", { class: "meter", "data-state": state }, part(used), part(reserved)));
  };
  return h("section", { class: "card meters", "aria-label": "Budget" }, Object.entries(budget).map(meter));
}

function drawStep(step) {
  if (!step) return null;
  const part = (title, value) =>
    value != null && JSON.stringify(value) !== "{}" && [h("h3", {}, title), block(value)];
  const tool = (call) => h("details", {},
    h("summary", {}, call.tool, " ", badge(call.error ? "failed" : "complete", `${call.status}`), dim(` ${duration(call.ms)}`)),
    part("Arguments", call.arguments), part("Error", call.error), part("Result", call.output));
  const model = (call) => h("p", {}, call.model,
    dim(` · ${count(call.tokens)} tokens`, call.estimated && " (estimated)", call.ms != null && ` · ${duration(call.ms)} `),
    call.error && badge("failed", call.error));
  return card([step.step, " ", badge(step.status, stateWords(step))],
    step.message && h("p", { class: step.status === "failed" && "error" }, step.message),
    step.children.map((child) => h("p", {}, "Child run ", runLink(child))),
    part("Output", step.output), part("Refused reply", step.raw),
    step.tool_calls.length > 0 && [h("h3", {}, "Tool calls"),
      step.earlier_tool_calls > 0 && dim(`${count(step.earlier_tool_calls)} earlier ones are in the events.`),
      step.tool_calls.map(tool)],
    step.model_calls.length > 0 && [h("h3", {}, "Model calls"), h("div", { class: "scroll" }, step.model_calls.map(model))],
    part("Input", step.input), part("State it was shown", step.state));
}

function drawFiles(files, base) {
  async function download(path) {
    const reply = await request(`${base}/files/${path.split("/").map(encodeURIComponent).join("/")}`);
    const href = URL.createObjectURL(await reply.blob());
    h("a", { href, download: path.split("/").at(-1) }).click();
    setTimeout(() => URL.revokeObjectURL(href), 60000);
  }
  const row = (file) => h("p", {},
    h("button", { class: "link", onclick: () => download(file.path).catch(report) }, file.path),
    dim(` ${count(file.bytes)} bytes`));
  return files.length > 0 && card("Files", h("div", { class: "scroll" }, files.map(row)));
}
