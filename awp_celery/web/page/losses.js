// The losses of a refinement's iterations, or of an optimization's epochs and their tasks.

const LOSS_PLACES = 4;

function drawLosses(lines) {
  if (lines.length === 0) return null;
  const losses = lines.flatMap((line) => [line.loss, ...line.tasks.map((task) => task.loss)]);
  const highest = Math.max(...losses.map((loss) => loss ?? 0));

  function row(name, { loss, run_id }, state, mark) {
    const width = `${(100 * loss) / (highest || 1)}%`;
    return h("div", { class: "loss" },
      h("span", {}, name),
      h("b", {}, loss === null ? "–" : loss.toFixed(LOSS_PLACES)),
      h("div", { class: "track", "data-state": state }, loss !== null && h("i", { style: { width } })),
      h("span", {}, mark, mark && " ", run_id && runLink(run_id)));
  }
  function drawTask(task) {
    return row(task.name, task, task.status, task.status !== "complete" && badge(task.status));
  }
  function drawLine(line) {
    const isLatest = line === lines.at(-1);
    const title = `${line.label}: ${counted(line.tasks.length, "run")}`;
    return h("div", { "data-line": line.label },
      row(line.label, line, line.is_best ? "complete" : "running", line.is_best && badge("complete", "best")),
      line.remarks.map((words) => remark(words)),
      line.tasks.length > 0 && fold(title, line.tasks.map(drawTask), { open: isLatest }));
  }
  return h("div", { id: "losses" }, card(["Loss ", dim("lower is better")], lines.map(drawLine)));
}
