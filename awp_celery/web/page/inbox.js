// The inbox: every approval and signal that a run waits for, oldest first.

const INBOX_REFRESH_MS = 3000;
const MOST_IN_THE_INBOX = 100;

function inboxView(query, signal) {
  const amount = h("span", { class: "dim" });
  const empty = h("section", { class: "card", hidden: true }, remark("Nothing waits for an answer."));
  const waits = keyedList(waitKey, (wait) => drawInboxItem(wait, () => wake()));

  // An answered wait stays on the screen, and so does one that another has answered.
  // If they left, the next one's buttons would move under the finger that is about to press.
  const seen = new Map();
  async function refresh() {
    const waiting = await read(withQuery("v1/waits", { limit: MOST_IN_THE_INBOX }), signal);
    for (const [key, wait] of seen) seen.set(key, { ...wait, isOver: true });
    for (const wait of waiting) seen.set(waitKey(wait), wait);
    waits.show([...seen.values()]);
    empty.hidden = seen.size > 0;
    const isFull = waiting.length === MOST_IN_THE_INBOX;
    amount.textContent = isFull ? `The oldest ${MOST_IN_THE_INBOX} are shown.` : `${count(waiting.length)} waiting`;
  }

  const wake = keepFresh(signal, refresh, () => INBOX_REFRESH_MS);
  return h("div", { class: "slim" }, bar(h("h1", {}, "Inbox"), amount), empty, waits);
}

function waitKey(wait) {
  return [wait.step_run_id, wait.step, wait.signal, wait.since].join(" ");
}

function drawInboxItem(wait, onanswer) {
  const age = h("span", { title: wait.since });
  const about = dotted(wait.workflow, runLink(wait.run_id), wait.tenant && `tenant ${wait.tenant}`, age);
  const item = notice("waiting", remark(about), drawRequest(wait, noteAnswer));
  let isClosed = false;

  function noteAnswer(words) {
    close(words);
    onanswer();
  }
  // The words take the form's place and its height.
  function close(words) {
    const form = item.querySelector("form, [role=status]") ?? item.lastElementChild;
    const hadFocus = form.contains(document.activeElement);
    const style = { minHeight: `${form.offsetHeight}px` };
    const outcome = h("div", { class: "bar", role: "status", tabindex: -1, style }, h("b", {}, `${words}.`));
    form.replaceWith(outcome);
    if (hadFocus) outcome.focus({ preventScroll: true });
    item.dataset.state = "over";
    isClosed = true;
  }
  item.show = ({ age_seconds, isOver }) => {
    const wholeSeconds = Math.max(1, Math.round(age_seconds));
    age.textContent = `${duration(wholeSeconds * 1000)}${NO_BREAK}ago`;
    if (isOver && !isClosed) close("It waits no longer");
  };
  return item;
}
