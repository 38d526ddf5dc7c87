// A chart of stacked bars, one for each day.

const CHART = { height: 220, left: 60, right: 8, top: 10, bottom: 24, labelWidth: 64, barShare: 0.7, widestBar: 48 };
const GRID_LINES = 4;
const ROUND_STEPS = [1, 2, 5, 10];

// Each of `series` has a `name`, a `colour` from 0 to 5, and `amounts` in the order of `days`.
function drawChart({ days, series, width, title }, format) {
  const totals = days.map((_, index) => sum(series.map((each) => each.amounts[index])));
  const step = gridStep(Math.max(...totals));
  const lines = Math.ceil(Math.max(...totals) / step);
  const baseline = CHART.height - CHART.bottom;
  const yOf = (amount) => baseline - (amount / (step * lines)) * (baseline - CHART.top);
  const slot = (width - CHART.left - CHART.right) / days.length;
  const middleOf = (index) => CHART.left + (index + 0.5) * slot;
  const barWidth = Math.min(slot * CHART.barShare, CHART.widestBar);

  function drawGridLine(amount) {
    const y = yOf(amount);
    return [
      svg("line", { x1: CHART.left, x2: width - CHART.right, y1: y, y2: y }),
      svg("text", { x: CHART.left - 6, y: y + 4, "text-anchor": "end" }, format.short(amount)),
    ];
  }
  function drawBar(day, index) {
    let below = 0;
    return series.filter((each) => each.amounts[index] > 0).map(({ name, colour, amounts }) => {
      const bottom = yOf(below);
      below += amounts[index];
      const top = yOf(below);
      const place = { x: middleOf(index) - barWidth / 2, y: top, width: barWidth, height: bottom - top };
      const tip = svg("title", {}, `${day}, ${name}: ${format.exact(amounts[index])}`);
      return svg("rect", { ...place, "data-colour": colour }, tip);
    });
  }
  // The labels are counted back from today, so that today has one.
  function drawDayLabel(day, index) {
    const every = Math.ceil(CHART.labelWidth / slot);
    if ((days.length - 1 - index) % every) return null;
    const words = new Date(day).toLocaleDateString("en", { month: "short", day: "numeric", timeZone: "UTC" });
    const x = Math.min(middleOf(index), width - CHART.labelWidth / 3);
    return svg("text", { x, y: CHART.height - 6, "text-anchor": "middle" }, words);
  }

  const grid = Array.from({ length: lines + 1 }, (_, line) => drawGridLine(line * step));
  const attributes = { class: "chart", viewBox: `0 0 ${width} ${CHART.height}`, role: "img", "aria-label": title };
  const keys = series.map(({ name, colour }) => h("span", { class: "key", "data-colour": colour }, name));
  return [
    svg("svg", attributes, grid, days.map(drawBar), days.map(drawDayLabel)),
    h("div", { class: "bar keys" }, keys),
  ];
}

function sum(numbers) {
  return numbers.reduce((total, number) => total + number, 0);
}

// A round distance between the lines of a grid that has to reach `most`.
function gridStep(most) {
  const least = most / GRID_LINES;
  const magnitude = 10 ** Math.floor(Math.log10(least));
  return magnitude * ROUND_STEPS.find((factor) => factor * magnitude >= least);
}
