const BOX = { width: 148, height: 42, across: 184, down: 54 };
const MOST_NODES = 300;
const URGENCY = ["running", "waiting", "queued", "failed", "cancelled", "complete", "skipped"];

const byUrgency = (a, b) => URGENCY.indexOf(a.status) - URGENCY.indexOf(b.status);
const stateWords = ({ status, reason }) =>
  reason && reason !== status && status !== "waiting" ? `${status}: ${reason}` : status;

// A node stands for its own step, or else for the most pressing of its parts.
function graphBoxes(view) {
  const id = view.run.run_id;
  const parts = Map.groupBy(view.runs[id].steps, (step) => step.node);
  return view.layers.flatMap((layer, column) => layer.map((node, row) => {
    const own = parts.get(node.id) ?? [];
    const step = own.find((each) => each.step === node.id) ?? own.toSorted(byUrgency)[0];
    return box(node.id, node.id, node.after, column, row, id, step);
  }));
}

// Each turn of a manager, its workers to the right, and their child runs further right.
function treeBoxes(view) {
  const boxes = [];
  let row = 0;
  function place(run, column, parent) {
    let turn = null;
    for (const step of view.runs[run]?.steps ?? []) {
      const key = `${run} ${step.step}`;
      const below = turn && step.step.startsWith(`${turn.step}/`);
      const [after, at] = below ? [turn.key, column + 1] : [parent, column];
      if (boxes.length && boxes.at(-1).key !== after) row += 1;
      const name = below ? step.step.slice(turn.step.length + 1) : step.step;
      boxes.push(box(key, step.kind === "manager" ? `manager ${name}` : name, after ? [after] : [], at, row, run, step));
      if (step.kind === "manager") turn = { key, step: step.step };
      for (const child of step.children) place(child, at + 1, key);
    }
  }
  place(view.run.run_id, 0, null);
  return boxes;
}

function box(key, label, after, column, row, run, step) {
  const [state, words] = step ? [step.status, stateWords(step)] : ["not started", "not started"];
  return { key, label, after, x: 2 + column * BOX.across, y: 2 + row * BOX.down, run, step: step?.step, state, words };
}

function drawShape({ title, boxes, chosen }, choose) {
  if (!boxes.length) return null;
  if (boxes.length > MOST_NODES) return card(title, dim(`${count(boxes.length)} nodes are too many to draw.`));
  const byKey = new Map(boxes.map((each) => [each.key, each]));
  const cut = (text, most) => (text.length > most ? `${text.slice(0, most - 1)}…` : text);
  const edge = (from, to) => {
    const [x, y, end] = [from.x + BOX.width, from.y + BOX.height / 2, to.y + BOX.height / 2];
    return svg("path", { d: `M${x} ${y}H${to.x - 36}C${to.x - 14} ${y} ${to.x - 22} ${end} ${to.x} ${end}` });
  };
  const node = (each) =>
    svg("g", {
      transform: `translate(${each.x} ${each.y})`,
      "data-state": each.state,
      class: each.step && each.run === chosen?.run && each.step === chosen.step && "chosen",
      onclick: () => each.step && choose(each.run, each.step),
    },
    svg("title", {}, `${each.label}: ${each.words}`),
    svg("rect", { width: BOX.width, height: BOX.height, rx: 5 }),
    svg("text", { x: 9, y: 18 }, cut(each.label, 17)), svg("text", { x: 9, y: 33 }, cut(each.words, 24)));
  const size = (axis, more) => Math.max(...boxes.map((each) => each[axis])) + more + 2;
  return card(title, h("div", { class: "scroll" },
    svg("svg", { width: size("x", BOX.width), height: size("y", BOX.height) },
      boxes.map((each) => each.after.map((key) => edge(byKey.get(key), each))), boxes.map(node))));
}
