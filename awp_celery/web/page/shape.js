// Draws a run's graph, or its delegation tree.

const BOX = { width: 148, height: 42, across: 184, down: 54, margin: 2, labelChars: 17, stateChars: 24 };
// A wide drawing shrinks this far to fit, and is scrolled beyond that.
const LEAST_SCALE = 0.78;

function isChosen(step, chosen) {
  return step.run === chosen?.run && step.step === chosen.step;
}

function drawShape({ id, shape, chosen }, choose) {
  if (!shape) return card("Graph", remark("This run has too many nodes to draw."));
  const isGraph = shape.layers.length > 0;
  const boxes = isGraph ? graphBoxes(shape) : treeBoxes(id, shape.steps);
  if (!boxes.length) return null;
  const byKey = new Map(boxes.map((box) => [box.key, box]));
  const width = Math.max(...boxes.map((box) => box.x)) + BOX.width + BOX.margin;
  const height = Math.max(...boxes.map((box) => box.y)) + BOX.height + BOX.margin;
  const edges = boxes.map((box) => box.after.map((key) => drawEdge(byKey.get(key), box)));
  const nodes = boxes.map((box) => drawBox(box, chosen, choose));
  const style = { maxWidth: `${width}px`, minWidth: `${width * LEAST_SCALE}px` };
  const picture = svg("svg", { class: "shape", viewBox: `0 0 ${width} ${height}`, style }, edges, nodes);
  return card(isGraph ? "Graph" : "Delegation tree", scrolling(picture));
}

function corner(column, row) {
  return { x: BOX.margin + column * BOX.across, y: BOX.margin + row * BOX.down };
}

function graphBoxes({ layers, steps }) {
  const byNode = new Map(steps.map((step) => [step.node, step]));
  const boxes = [];
  layers.forEach((layer, column) => {
    layer.forEach(({ id, after }, row) => {
      boxes.push({ key: id, label: id, after, step: byNode.get(id), ...corner(column, row) });
    });
  });
  return boxes;
}

// Each turn of a manager, its delegates to the right, and their child runs further right.
function treeBoxes(rootId, steps) {
  const byRun = Map.groupBy(steps, (step) => step.run);
  const boxes = [];
  let row = 0;
  function place(run, firstColumn, parentKey) {
    let turn = null;
    for (const step of byRun.get(run) ?? []) {
      const key = `${run} ${step.step}`;
      const isOfTurn = turn !== null && step.step.startsWith(`${turn.step}/`);
      const above = isOfTurn ? turn.key : parentKey;
      const column = isOfTurn ? firstColumn + 1 : firstColumn;
      const name = isOfTurn ? step.step.slice(turn.step.length + 1) : step.step;
      const label = step.kind === "manager" ? `manager ${name}` : name;
      const startsARow = boxes.length > 0 && boxes.at(-1).key !== above;
      if (startsARow) row += 1;
      boxes.push({ key, label, after: above ? [above] : [], step, ...corner(column, row) });
      if (step.kind === "manager") turn = { key, step: step.step };
      for (const child of step.children) place(child, column + 1, key);
    }
  }
  place(rootId, 0, null);
  return boxes;
}

// It runs level, and bends in the last gap between two columns.
function drawEdge(from, to) {
  const startY = from.y + BOX.height / 2;
  const endY = to.y + BOX.height / 2;
  const gap = BOX.across - BOX.width;
  const middleX = to.x - gap / 2;
  const level = `M${from.x + BOX.width} ${startY} H${to.x - gap}`;
  const bend = `C${middleX} ${startY} ${middleX} ${endY} ${to.x} ${endY}`;
  return svg("path", { d: `${level} ${bend}` });
}

// The timeline has a button for each step, so the boxes are not in the keyboard's way.
function drawBox({ label, step, x, y }, chosen, choose) {
  const words = step ? stateWords(step) : "not started";
  const attributes = {
    transform: `translate(${x} ${y})`,
    "data-state": step?.status ?? "not started",
    class: step && isChosen(step, chosen) && "chosen",
    onclick: step && (() => choose(step.run, step.step)),
  };
  return svg("g", attributes,
    svg("title", {}, `${label}: ${words}`),
    svg("rect", { width: BOX.width, height: BOX.height, rx: 5 }),
    svg("text", { x: 9, y: 18 }, shortened(label, BOX.labelChars)),
    svg("text", { x: 9, y: 33 }, shortened(words, BOX.stateChars)));
}
