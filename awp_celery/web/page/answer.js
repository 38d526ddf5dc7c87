// What a step asks of a person, with the form that answers it. A run's view and the inbox both use it.

const DOUBLE_CLICK_MS = 2000;

// `wait` has run_id, step and signal. An approval also has tool and arguments, and a loop may have a question.
// `onanswer` is given a word for what was done.
function drawRequest(wait, onanswer) {
  const isApproval = Boolean(wait.tool);
  const asks = isApproval ? " asks to call " : " waits for the signal ";
  const subject = isApproval ? wait.arguments : wait.question;
  // With this id, a double click is one answer. It is renewed since a loop may wait for the same signal again.
  let signal_id = randomId();
  async function send(payload, done) {
    await post(apiPath(wait.run_id, "signals"), { name: wait.signal, payload, signal_id });
    setTimeout(() => (signal_id = randomId()), DOUBLE_CLICK_MS);
    onanswer(done);
  }
  const form = isApproval ? approvalForm : signalForm;
  return [
    h("p", {}, h("b", {}, wait.step), asks, h("b", {}, wait.tool ?? wait.signal)),
    subject != null && block(subject),
    may("approve") ? form(send) : lacking("approve", "answer this"),
  ];
}

function answerField(hint) {
  return h("input", { class: "grow", placeholder: hint, "aria-label": hint });
}

function approvalForm(send) {
  const reason = answerField("Reason (optional)");
  // Enter would press the first button, and so approve what someone was giving a reason to deny.
  reason.addEventListener("keydown", (event) => {
    if (event.key === "Enter") event.preventDefault();
  });
  function decide(pressed) {
    const payload = { approved: pressed.value === "approve" };
    if (reason.value.trim()) payload.reason = reason.value.trim();
    return send(payload, payload.approved ? "Approved" : "Denied");
  }
  return actionForm(decide, h("div", { class: "bar answer" },
    reason,
    h("button", { class: "primary", value: "approve" }, "Approve"),
    h("button", { class: "danger", value: "deny" }, "Deny")));
}

function signalForm(send) {
  const payload = answerField("Payload: JSON or text (optional)");
  const signal = () => send(payload.value ? parsedOrText(payload.value) : null, "Sent");
  return actionForm(signal, h("div", { class: "bar answer" }, payload, h("button", { class: "primary" }, "Send signal")));
}
