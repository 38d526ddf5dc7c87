// The text that a run's models are writing, as it arrives.

const MOST_LIVE_CALLS = 6;
// A reader who is within this distance of the end of a text is kept there as it grows.
const NEAR_THE_END_PX = 24;

function livePanel(runId) {
  const texts = h("div", { class: "live-texts" });
  const unshown = remark();
  const panel = h("section", { class: "card", id: "live", hidden: true }, h("h2", {}, "Live text"), texts, unshown);
  // The calls that are on the screen, and the keys of those for which there was no room.
  const shown = new Map();
  const passedOver = new Set();

  // A step's new call takes the place of its last one. Any other may take that of the oldest that has ended.
  function makeRoom(stepKey) {
    const ended = [...shown].filter(([, call]) => call.hasEnded);
    let replaced = ended.find(([, call]) => call.stepKey === stepKey);
    if (!replaced && shown.size >= MOST_LIVE_CALLS) replaced = ended[0];
    if (replaced) drop(...replaced);
  }
  function drop(key, call) {
    call.element.remove();
    shown.delete(key);
    panel.hidden = shown.size === 0;
  }
  function begin(key, stepKey, piece) {
    makeRoom(stepKey);
    if (shown.size >= MOST_LIVE_CALLS) {
      passedOver.add(key);
      return;
    }
    const call = liveCall(piece.name, stepKey);
    shown.set(key, call);
    texts.append(call.element);
    panel.hidden = false;
  }
  function take(piece) {
    const stepKey = `${piece.run_id} ${piece.step}`;
    const key = `${stepKey} ${piece.call}`;
    const isNew = !shown.has(key) && !passedOver.has(key);
    if (isNew && piece.kind === "text") begin(key, stepKey, piece);
    if (piece.kind !== "text") passedOver.delete(key);
    shown.get(key)?.take(piece);
    unshown.textContent = passedOver.size ? `And ${counted(passedOver.size, "more call")}.` : "";
  }

  panel.dropEnded = () => {
    for (const [key, call] of shown) {
      if (call.hasEnded) drop(key, call);
    }
  };
  panel.clear = () => {
    shown.clear();
    passedOver.clear();
    texts.replaceChildren();
    panel.hidden = true;
  };
  // A new stream gives each call that is under way from its start.
  panel.listen = (signal) => {
    panel.clear();
    return readEvents(apiPath(runId, "stream"), signal, take);
  };
  return panel;
}

function liveCall(name, stepKey) {
  const state = h("span");
  const text = h("pre");
  const call = { stepKey, hasEnded: false, element: h("div", {}, h("p", {}, h("b", {}, name), " ", state), text) };
  let writing = "writing";

  function append(more) {
    const isAtTheEnd = text.scrollHeight - text.scrollTop - text.clientHeight < NEAR_THE_END_PX;
    text.append(more);
    if (isAtTheEnd) text.scrollTop = text.scrollHeight;
  }
  call.take = (piece) => {
    if (piece.kind === "restart") {
      text.replaceChildren();
      writing = "started over";
    } else if (piece.text) {
      append(piece.text);
    }
    // One that has started over may go on as another call, so it gives up its place too.
    call.hasEnded = piece.kind !== "text";
    setChildren(state, piece.kind === "end" ? badge("complete", "done") : badge("running", writing));
  };
  return call;
}
