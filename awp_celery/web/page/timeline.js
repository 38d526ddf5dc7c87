// A run's steps, a page at a time, with when each one queued, worked and waited.

const SPAN_STATES = ["queued", "running", "waiting", "complete", "failed"];
const STEP_STATUSES = [...SPAN_STATES, "cancelled", "skipped"];
const INDENT_PX = 14;

// `relist` is given a change of the search, the status or the page.
function timelinePanel(choose, relist) {
  const rows = region((data) => drawTimeline(data, choose, turnTo));
  function turnTo(page) {
    rows.querySelector(".scroll").scrollTo(0, 0);
    relist({ page });
  }
  const panel = h("section", { class: "card" },
    h("div", { class: "bar filters" },
      h("h2", { class: "grow" }, "Steps"),
      searchBox("Search steps", "", (search) => relist({ search })),
      picker("Status of steps", anyOrOneOf("status", STEP_STATUSES), "", (status) => relist({ status }))),
    rows);
  panel.show = rows.show;
  return panel;
}

function drawTimeline({ page, from, until, chosen }, choose, turnTo) {
  if (!page.total) return remark("No steps to show.");
  const axis = h("span", { class: "axis" }, h("span", {}, "0"), h("span", {}, duration(until - from)));
  const keys = SPAN_STATES.map((state) => h("span", { class: "key", "data-state": state }, state));
  return [
    h("div", { class: "row dim" },
      h("span", {}, counted(page.total, "step")), h("span"), axis, h("span", {}, "Time"), h("span", {}, "Tokens")),
    scrolling(page.items.map((step) => drawStepRow(step, { from, until }, chosen, choose))),
    h("div", { class: "bar keys wide-only" }, keys),
    pager(page, turnTo),
  ];
}

function spanMs(span, period) {
  const end = span.end_ms ?? period.until;
  return Math.max(0, end - span.start_ms);
}

function drawStepRow(step, period, chosen, choose) {
  const tookMs = step.spans.reduce((sum, span) => sum + spanMs(span, period), 0);
  const attributes = {
    class: isChosen(step, chosen) ? "row chosen" : "row",
    "data-step": step.step,
    onclick: () => choose(step.run, step.step),
  };
  const name = h("button", { class: "link", "data-key": `${step.run} ${step.step}` }, step.step);
  const indent = { paddingLeft: `${step.depth * INDENT_PX}px` };
  return h("div", attributes,
    h("span", { title: step.step, style: indent }, step.depth > 0 && dim("↳ "), name),
    h("span", { title: stateWords(step) }, badge(step.status), step.attempts > 1 && dim(` ×${step.attempts}`)),
    h("span", { class: "track" }, step.spans.map((span) => drawSpan(span, period))),
    h("span", {}, step.spans.length > 0 && duration(tookMs)),
    h("span", {}, step.tokens > 0 && count(step.tokens)));
}

function drawSpan(span, period) {
  const wholeMs = Math.max(1, period.until - period.from);
  const share = (ms) => `${(100 * ms) / wholeMs}%`;
  const tookMs = spanMs(span, period);
  return h("i", {
    "data-state": span.state,
    title: `${span.state}, ${duration(tookMs)}. ${span.note ?? ""}`,
    style: { left: `min(${share(span.start_ms - period.from)}, 100% - 3px)`, width: share(tookMs) },
  });
}
