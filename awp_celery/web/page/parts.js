// The small parts that every view is made of.

const NEARLY_SPENT = 0.8;

function badge(state, words = state) {
  return h("span", { class: "badge", "data-state": state }, words);
}

function dim(...words) {
  return h("span", { class: "dim" }, words);
}

function remark(...words) {
  return h("p", { class: "dim" }, words);
}

function bar(...parts) {
  return h("div", { class: "bar" }, parts);
}

function card(title, ...body) {
  return h("section", { class: "card" }, h("h2", {}, title), body);
}

function notice(state, ...body) {
  return h("section", { class: "card notice", "data-state": state }, body);
}

function scrolling(...body) {
  return h("div", { class: "scroll" }, body);
}

function block(value) {
  return h("pre", {}, typeof value === "string" ? value : jsonText(value ?? null));
}

function fold(title, body, { open = false } = {}) {
  return h("details", { open, "data-key": title }, h("summary", {}, title), body);
}

// A fold whose body is what `load` gives, which is called when it is first opened.
function lazyFold(title, load, options) {
  const body = h("div", {}, remark("Loading…"));
  const element = fold(title, body, options);
  let isAsked = false;
  element.addEventListener("toggle", async () => {
    if (!element.open || isAsked) return;
    isAsked = true;
    try {
      setChildren(body, await load());
    } catch (error) {
      isAsked = false;
      setChildren(body, h("p", { class: "error" }, error.message));
    }
  });
  return element;
}

function button(words, onclick, attributes = {}) {
  return h("button", { type: "button", onclick, ...attributes }, words);
}

function runAddress(id) {
  return `#/runs/${encodeURIComponent(id)}`;
}

function runLink(id) {
  return h("a", { href: runAddress(id) }, id);
}

function labelled(words, control, hint) {
  return h("label", { class: "field" }, h("span", {}, words), control, hint && h("small", { class: "dim" }, hint));
}

// `choices` is a list of pairs, each a value and its words.
function picker(name, choices, chosen, onpick) {
  const options = choices.map(([value, words]) => h("option", { value, selected: value === chosen }, words));
  return h("select", { "aria-label": name, onchange: (event) => onpick(event.target.value) }, options);
}

function anyOrOneOf(name, values) {
  return [["", `Any ${name}`], ...values.map((value) => [value, value])];
}

function searchBox(hint, value, onsearch) {
  const oninput = (event) => onsearch(event.target.value.trim());
  return h("input", { type: "search", placeholder: hint, "aria-label": hint, value, oninput });
}

// Each column has a `title`, a function `cell` of a row, and perhaps a `class`.
function table(columns, rows) {
  const heading = (column) => h("th", { scope: "col", class: column.class }, column.title);
  const cells = (row) => columns.map((column) => h("td", { class: column.class }, column.cell(row)));
  return h("table", {},
    h("thead", {}, h("tr", {}, columns.map(heading))),
    h("tbody", {}, rows.map((row) => h("tr", {}, cells(row)))));
}

// The buttons that turn the pages of a list, unless it has only one.
function pager({ number, pages }, turnTo) {
  if (pages === 1) return null;
  const turn = (words, target) => button(words, () => turnTo(target));
  return h("div", { class: "bar pager" },
    number > 1 && [turn("First", 1), turn("Previous", number - 1)],
    dim(`Page ${count(number)} of ${count(pages)}`),
    number < pages && [turn("Next", number + 1), turn("Last", pages)]);
}

// A bar that shows how much of a cap is used, and more faintly how much is reserved.
function meter(used, cap, reserved = 0) {
  let state = "running";
  if (used >= cap) state = "failed";
  else if (used >= NEARLY_SPENT * cap) state = "waiting";
  const part = (amount) => h("i", { style: { width: `${(100 * amount) / cap}%` } });
  return h("div", { class: "meter", "data-state": state }, part(used), part(reserved));
}

// A form that does one thing at a time, and says why if that fails. `act` is given the button that was pressed.
function actionForm(act, ...body) {
  const refusal = h("p", { class: "error", role: "alert" });
  let isBusy = false;
  async function onsubmit(event) {
    event.preventDefault();
    if (isBusy) return;
    isBusy = true;
    refusal.textContent = "";
    try {
      await act(event.submitter);
    } catch (error) {
      refusal.textContent = error.message;
    }
    isBusy = false;
  }
  return h("form", { onsubmit }, body, refusal);
}
