const MOST_ROWS = 500;

// Every step of the tree, with a child run's steps below the step that started it.
function treeRows(view, run = view.run.run_id, depth = 0) {
  return (view.runs[run]?.steps ?? []).flatMap((step) => [
    { ...step, run, depth },
    ...step.children.flatMap((child) => treeRows(view, child, depth + 1)),
  ]);
}

function drawTimeline({ rows, from, until, chosen }, choose) {
  const share = (ms) => `${(100 * ms) / Math.max(1, until - from)}%`;
  const length = (span) => Math.max(0, (span.end_ms ?? until) - span.start_ms);
  const bar = (span) => h("i", {
    "data-state": span.state,
    title: `${span.state}, ${duration(length(span))}. ${span.note ?? ""}`,
    style: { left: `min(${share(span.start_ms - from)}, 100% - 3px)`, width: share(length(span)) },
  });
  const row = (step) =>
    h("div", {
      class: step.run === chosen?.run && step.step === chosen.step ? "row chosen" : "row",
      "data-step": step.step,
      onclick: () => choose(step.run, step.step),
    },
    h("span", { title: step.step, style: { paddingLeft: `${step.depth * 14}px` } },
      step.depth > 0 && dim("↳ "), h("button", { class: "link" }, step.step)),
    h("span", { title: stateWords(step) }, badge(step.status), step.attempts > 1 && dim(` ${step.attempts} tries`)),
    h("span", { class: "track" }, step.spans.map(bar)),
    h("span", {}, step.spans.length > 0 && duration(step.spans.reduce((sum, span) => sum + length(span), 0))),
    h("span", {}, step.tokens > 0 && count(step.tokens)));
  const shown = rows.length > MOST_ROWS ? rows.toSorted(byUrgency).slice(0, MOST_ROWS) : rows;
  const keys = ["queued", "running", "waiting", "complete", "failed"];
  return card(
    h("span", { class: "bar" }, h("span", { class: "grow" }, "Timeline"),
      keys.map((state) => h("span", { class: "key", "data-state": state }, state))),
    shown !== rows && h("p", { class: "dim" }, `${MOST_ROWS} of ${count(rows.length)} steps, open and failed ones first.`),
    h("div", { class: "row dim" }, h("span", {}, "Step"), h("span"),
      h("span", { class: "axis" }, h("span", {}, "0"), h("span", {}, duration(until - from))),
      h("span", {}, "Time"), h("span", {}, "Tokens")),
    h("div", { class: "scroll" }, shown.map(row)));
}
