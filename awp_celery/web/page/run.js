// A run's view: it puts the parts together, and keeps them fresh.

const OPEN_RUN_REFRESH_MS = 1500;
const ENDED_RUN_REFRESH_MS = 10_000;
const MOST_WAITS_SHOWN = 20;

function runView(id, query, signal) {
  const listed = { search: "", status: "", page: 1 };
  let picked = query.step ? { run: query.in ?? id, step: query.step } : null;
  let view = null;
  // This aborts when the run ends. It is null while nothing is listened to.
  let listening = null;

  const head = region((data) => drawHead(data, () => wake()));
  const notices = region(drawNotices);
  const waits = keyedList((wait) => `${wait.step} ${wait.message}`, (wait) => drawRunWait(id, wait, noteAnswer));
  const lateAnswer = h("div", { role: "alert" });
  const budget = region(drawBudget);
  const losses = region(drawLosses);
  const live = livePanel(id);
  const shape = region((data) => drawShape(data, choose));
  const timeline = timelinePanel(choose, relist);
  const files = region((data) => drawFiles(id, data));
  const step = stepPanel(signal);
  const body = h("div", { hidden: true }, head, notices, lateAnswer, waits, budget, losses, live,
    h("div", { class: "columns" }, h("div", {}, shape, timeline, files), step));

  async function choose(run, stepId) {
    picked = { run, step: stepId };
    keepInAddress({ step: stepId, in: run !== id && run });
    wake();
    await step.show(picked).then(step.reveal, report);
  }
  // The form goes when its wait does, so this is said outside it.
  function noteAnswer(words, isLate) {
    setChildren(lateAnswer, isLate && notice("failed", `${words}.`));
    wake();
  }
  function relist(choices) {
    Object.assign(listed, { page: 1 }, choices);
    wake();
  }
  // An event only prompts a refresh. Child runs have logs of their own, which the idle refresh covers.
  function listenWhileOpen() {
    if (view.ended) {
      listening?.abort();
      listening = null;
      live.clear();
    } else if (!listening) {
      listening = new AbortController();
      const whileOpen = AbortSignal.any([signal, listening.signal]);
      keepListening(whileOpen, (turn) => readEvents(apiPath(id, `events?after=${view.seq}`), turn, () => wake()));
      keepListening(whileOpen, live.listen);
    }
  }
  async function refresh() {
    view = await read(withQuery(`page/runs/${encodeURIComponent(id)}`, listed), signal);
    const { run, telling } = view;
    const chosen = picked ?? (telling && { run: telling.run, step: telling.step });
    listenWhileOpen();
    if (run.status === "suspended") live.dropEnded();
    document.title = `${run.status} · ${run.workflow} · ${id}`;
    body.hidden = false;
    head.show(headOf(view));
    notices.show({ ...run, usage: null, files: null, waiting: run.waiting.length });
    waits.show(run.waiting.slice(0, MOST_WAITS_SHOWN));
    budget.show(view.budget);
    losses.show(view.losses);
    shape.show({ id, shape: view.shape, chosen });
    timeline.show({ page: view.steps, from: view.created_ms, until: view.until_ms, chosen });
    files.show(view.files);
    if (chosen) await step.show(chosen);
  }

  // Someone who has begun to read a step is not taken to another as the run goes on.
  step.addEventListener("click", () => (picked ??= step.chosen));
  const wake = keepFresh(signal, refresh, () => (view?.ended ? ENDED_RUN_REFRESH_MS : OPEN_RUN_REFRESH_MS));
  return body;
}

function drawNotices({ status, reason, message, waiting, warnings }) {
  const unshown = waiting - MOST_WAITS_SHOWN;
  return [
    reason && notice(status, reason !== status && h("b", {}, reason), h("p", {}, message)),
    warnings.length > 0 && notice("partial", scrolling(warnings.map((each) => h("p", {}, each)))),
    unshown > 0 && notice("waiting", `${count(waiting)} steps wait. These are the first ${MOST_WAITS_SHOWN}.`),
  ];
}

function drawRunWait(runId, wait, onanswer) {
  if (!wait.signal) return notice("waiting", h("b", {}, wait.step), " ", wait.message);
  const asked = { ...wait.details, run_id: runId, step: wait.step, signal: wait.signal };
  return notice("waiting", drawRequest(asked, onanswer));
}
