// What a step asks of a person, with the form that answers it. A run's view and the inbox both use it.

const DOUBLE_CLICK_MS = 2000;
const CONFLICT = 409;

// `wait` has run_id, step and signal. An approval also has tool and arguments, and a loop may have a question.
// `onanswer` is given words for what came of an answer, and whether it came too late to count.
function drawRequest(wait, onanswer) {
  const isApproval = Boolean(wait.tool);
  const asks = isApproval ? " asks to call " : " waits for the signal ";
  const subject = isApproval ? wait.arguments : wait.question;
  // With this id, a double click is one answer. It is renewed since a loop may wait for the same signal again.
  let signal_id = randomId();
  let accepted = null;
  async function send(payload, done) {
    let delivery;
    try {
      delivery = await post(apiPath(wait.run_id, "signals"), { name: wait.signal, payload, signal_id });
    } catch (error) {
      if (error.status !== CONFLICT) throw error;
      onanswer("The run has ended, so your answer changed nothing", true);
      return;
    }
    setTimeout(() => (signal_id = randomId()), DOUBLE_CLICK_MS);
    // Only an approval has a first answer that stands. Any other signal that is not delivered repeats this form's own.
    if (delivery.delivered || !isApproval) accepted = done;
    if (accepted === done) onanswer(done, false);
    else onanswer("Someone has already answered, so your answer changed nothing", true);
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
