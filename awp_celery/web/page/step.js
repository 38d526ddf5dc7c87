// The chosen step: how it ended, what it did, and what it was given.

function stepPanel(signal) {
  const head = region(drawStepHead);
  const entries = keyedList((entry) => `${entry.run} ${entry.seq}`, (entry) => entryElement(entry, signal));
  const turner = region((story) => pager(story, turnTo));
  const given = region((data) => drawGiven(data, signal));
  const panel = h("section", { class: "card", id: "step", tabindex: -1, hidden: true, "aria-label": "The chosen step" },
    head, entries, turner, given);
  let page = 1;
  let latestAsked = 0;

  async function turnTo(number) {
    page = number;
    await panel.show(panel.chosen).then(panel.reveal, report);
  }
  panel.chosen = null;
  panel.show = async (chosen) => {
    if (!isChosen(chosen, panel.chosen)) page = 1;
    panel.chosen = chosen;
    latestAsked += 1;
    const asked = latestAsked;
    const path = withQuery(pagePath(chosen.run, "step"), { step: chosen.step, page });
    const { story, input, ...step } = await read(path, signal);
    if (asked !== latestAsked) return;
    panel.hidden = false;
    head.show({ ...step, run: chosen.run, hasStory: story.total > 0 });
    entries.show(story.items.map((entry) => ({ ...entry, run: chosen.run })));
    turner.show({ number: story.number, pages: story.pages });
    given.show({ ...chosen, input });
  };
  // On a narrow screen the step lies below the list, out of sight.
  panel.reveal = () => {
    const { top } = panel.getBoundingClientRect();
    const isInSight = top >= 0 && top < innerHeight * 0.75;
    if (!isInSight) panel.scrollIntoView();
    panel.focus({ preventScroll: true });
  };
  return panel;
}

function isEmpty(value) {
  return value == null || JSON.stringify(value) === "{}";
}

function drawStepHead(step) {
  const part = (title, value) => !isEmpty(value) && [h("h3", {}, title), block(value)];
  return [
    bar(
      h("h2", { class: "grow" }, step.step, " ", badge(step.status, stateWords(step))),
      step.may_fork && may("manage") && forkForm(step)),
    step.totals.calls > 0 && remark(totalsWords(step.totals)),
    step.message && h("p", { class: step.status === "failed" && "error" }, step.message),
    step.children.length > 0 && scrolling(step.children.map((child) => h("p", {}, "Child run ", runLink(child)))),
    part("Output", step.output),
    part("Refused reply", step.raw),
    step.hasStory && h("h3", {}, "What it did"),
  ];
}

function totalsWords({ calls, tokens, micro_usd, ms }) {
  const cost = micro_usd === null ? "no price" : microDollars(micro_usd);
  return dotted(counted(calls, "model call"), counted(tokens, "token"), cost, duration(ms));
}

function forkForm({ run, step }) {
  async function fork() {
    if (!confirm(`Start a new run that keeps the results from before ${step}, and does the rest again?`)) return;
    const accepted = await post(apiPath(run, "fork"), { step });
    location.hash = runAddress(accepted.run_id);
  }
  return actionForm(fork, h("button", {}, "Fork from here"));
}

function drawGiven({ run, step, input }, signal) {
  async function loadState() {
    const state = await read(withQuery(pagePath(run, "state"), { step }), signal);
    return isEmpty(state) ? remark("It was shown none.") : block(state);
  }
  return [!isEmpty(input) && fold("Input", block(input)), lazyFold("State it was shown", loadState)];
}
