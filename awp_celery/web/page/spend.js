// What has been spent: by day, by model, workflow or tenant, and each tenant's day against its limits.

const SPEND_REFRESH_MS = 30_000;
const DAY_MS = 86_400_000;
// The dearest groups get a colour each, and all the rest share the next one.
const MOST_COLOURS = 5;
const CARD_PADDING_PX = 30;
const PERIODS = { 7: "Last 7 days", 30: "Last 30 days", 90: "Last 90 days" };
const GROUPINGS = { model: "By model", workflow: "By workflow", tenant: "By tenant" };
const MEASURES = { cost_usd: "Cost", tokens: "Tokens" };
// The short form labels a chart's axis, whose numbers are round.
const COMPACT = { notation: "compact", maximumSignificantDigits: 3 };
const FORMATS = {
  cost_usd: { exact: dollars, short: (amount) => `$${amount.toLocaleString("en", COMPACT)}` },
  tokens: { exact: count, short: (number) => number.toLocaleString("en", COMPACT) },
};

function spendView(query, signal) {
  const oneOf = (choices, value, otherwise) => (Object.hasOwn(choices, value) ? value : otherwise);
  const chosen = {
    days: oneOf(PERIODS, query.days, "30"),
    by: oneOf(GROUPINGS, query.by, "model"),
    measure: oneOf(MEASURES, query.measure, "cost_usd"),
  };
  const totals = region(drawSpendTotals);
  const chart = region(drawSpendChart);
  const groups = region(drawSpendGroups);
  const tenants = region(drawTenantDays);

  function control(name, title, choices) {
    return picker(title, Object.entries(choices), chosen[name], (value) => {
      chosen[name] = value;
      keepInAddress(chosen);
      wake();
    });
  }
  async function refresh() {
    const { days: length, by, measure } = chosen;
    const days = lastDays(Number(length));
    const period = { since: days[0], until: days.at(-1) };
    const [daily, rows, today] = await Promise.all([
      read(withQuery("v1/spend", { by: `day,${by}`, ...period }), signal),
      read(withQuery("v1/spend", { by, ...period }), signal),
      read("v1/spend/today", signal),
    ]);
    const width = Math.max(chart.clientWidth - CARD_PADDING_PX, CHART.height);
    totals.show(rows);
    chart.show({ days, series: seriesOf(days, daily, rows, by, measure), width, measure, hasCalls: rows.length > 0 });
    groups.show({ rows, by });
    tenants.show(today);
  }

  const wake = keepFresh(signal, refresh, () => SPEND_REFRESH_MS);
  addEventListener("resize", () => wake(), { signal });
  return [
    h("div", { class: "bar filters" },
      h("h1", { class: "grow" }, "Spend"),
      control("days", "Period", PERIODS),
      control("by", "Grouping", GROUPINGS),
      control("measure", "Measure", MEASURES)),
    totals,
    chart,
    h("div", { class: "columns" }, groups, tenants),
  ];
}

// The UTC days up to today, as YYYY-MM-DD.
function lastDays(length) {
  const dayOf = (ms) => new Date(ms).toISOString().split("T")[0];
  return Array.from({ length }, (_, index) => dayOf(Date.now() - (length - 1 - index) * DAY_MS));
}

function groupName(row, by) {
  return row[by] ?? `No ${by}`;
}

function seriesOf(days, daily, rows, by, measure) {
  const largest = rows.filter((row) => row[measure] > 0).toSorted((a, b) => b[measure] - a[measure]);
  const names = largest.slice(0, MOST_COLOURS).map((row) => groupName(row, by));
  const labels = largest.length > MOST_COLOURS ? [...names, "All others"] : names;
  const series = labels.map((name, colour) => ({ name, colour, amounts: days.map(() => 0) }));
  for (const row of daily) {
    const place = names.indexOf(groupName(row, by));
    const own = series[place === -1 ? MOST_COLOURS : place];
    if (own) own.amounts[days.indexOf(row.day)] += row[measure] ?? 0;
  }
  return series;
}

function drawSpendTotals(rows) {
  const total = (name) => sum(rows.map((row) => row[name] ?? 0));
  function figure(title, value, ...notes) {
    const lines = notes.filter(Boolean).map((note) => h("div", { class: "dim figures" }, note));
    return h("div", {}, dim(title), h("div", { class: "figure" }, value), lines);
  }
  const hasNoPrice = rows.length > 0 && rows.every((row) => row.cost_usd === null);
  return h("section", { class: "card meters", "aria-label": "Totals" },
    figure("Cost", hasNoPrice ? "no price" : dollars(total("cost_usd")),
      total("estimated_cost_usd") > 0 && `${dollars(total("estimated_cost_usd"))} of it estimated`,
      total("unpriced_tokens") > 0 && `${counted(total("unpriced_tokens"), "token")} had no price`),
    figure("Tokens", count(total("tokens")),
      total("estimated_tokens") > 0 && `${count(total("estimated_tokens"))} of them estimated`),
    figure("Model calls", count(total("calls"))));
}

function drawSpendChart({ days, series, width, measure, hasCalls }) {
  const title = `${MEASURES[measure]} by day, in UTC`;
  if (!hasCalls) return card(title, remark("No model was called in this period."));
  const hasBars = series.some((each) => sum(each.amounts) > 0);
  if (!hasBars) return card(title, remark("These calls have no known cost. Choose Tokens to chart them."));
  return card(title, drawChart({ days, series, width, title }, FORMATS[measure]));
}

function drawSpendGroups({ rows, by }) {
  const withEstimate = (amount, estimated, format) =>
    [format(amount), estimated > 0 && h("small", { class: "dim" }, `${format(estimated)} estimated`)];
  const cost = (row) => (row.cost_usd === null ? dim("no price") : withEstimate(row.cost_usd, row.estimated_cost_usd, dollars));
  const columns = [
    { title: "Name", cell: (row) => groupName(row, by) },
    { title: "Calls", cell: (row) => count(row.calls), class: "number" },
    { title: "Tokens", cell: (row) => withEstimate(row.tokens, row.estimated_tokens, count), class: "number" },
    { title: "Cost", cell: cost, class: "number" },
  ];
  return rows.length > 0 && card(GROUPINGS[by], table(columns, rows));
}

function drawTenantDays(tenants) {
  function against(used, limit, format) {
    if (used === null) return dim(dotted("no price", limit !== null && `limit ${format(limit)}`));
    if (limit === null) return [format(used), dim(" · no limit")];
    return [format(used), dim(` of ${format(limit)}`), meter(used, limit)];
  }
  const columns = [
    { title: "Tenant", cell: (day) => day.tenant },
    { title: "Tokens", cell: (day) => against(day.tokens, day.daily_tokens, count) },
    { title: "Cost", cell: (day) => against(day.cost_usd, day.daily_cost_usd, dollars) },
  ];
  const body = tenants.length ? table(columns, tenants) : remark("No tenant has a limit, or has spent anything today.");
  return card("Tenants today, against their limits", body);
}
