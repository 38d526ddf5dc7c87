// Signs in, and turns to the view that the address names.

// Every view needs the scope `read`, without which nobody is signed in.
const VIEWS = [
  { path: "/", title: "Runs", scope: "read", draw: listView },
  { path: "/inbox", title: "Inbox", scope: "read", draw: inboxView },
  { path: "/spend", title: "Spend", scope: "read", draw: spendView },
  { path: "/start", title: "Start a run", scope: "submit", draw: startView },
];
const FORBIDDEN = 403;
const RUN_PATH = "/runs/";

let leaving = new AbortController();

function turnTo(title, draw) {
  leaving.abort();
  leaving = new AbortController();
  report(null);
  document.title = `${title} · awp-celery`;
  const main = document.querySelector("main");
  setChildren(main, draw(leaving.signal));
  main.focus({ preventScroll: true });
  scrollTo(0, 0);
}

function viewAt(path) {
  const [runs] = VIEWS;
  if (!path.startsWith(RUN_PATH)) return VIEWS.find((view) => view.path === path) ?? runs;
  const id = decodedOrAsItIs(path.slice(RUN_PATH.length));
  return { ...runs, draw: (query, signal) => runView(id, query, signal) };
}

// A link may have been cut off in the middle of an escape. The server then says what is wrong with the id.
function decodedOrAsItIs(text) {
  try {
    return decodeURIComponent(text);
  } catch {
    return text;
  }
}

function route() {
  if (!caller) return;
  const [path, queryText] = location.hash.slice(1).split("?");
  const query = Object.fromEntries(new URLSearchParams(queryText));
  const view = viewAt(path);
  drawNavigation(view);
  if (may(view.scope)) turnTo(view.title, (signal) => view.draw(query, signal));
  else turnTo(view.title, () => card(view.title, lacking(view.scope, "do this")));
}

// Puts a view's choices in the address, so that it can be shared or loaded again.
function keepInAddress(query) {
  const [path] = location.hash.split("?");
  history.replaceState(null, "", withQuery(path || "#/", query));
}

function drawNavigation(current) {
  const link = (view) => h("a", { href: `#${view.path}`, "aria-current": view.path === current.path && "page" }, view.title);
  const hasToken = caller && sessionStorage.getItem("token");
  setChildren(document.querySelector("nav"),
    h("b", { class: caller && "wide-only" }, "awp-celery"),
    caller && VIEWS.filter((view) => may(view.scope)).map(link),
    hasToken && h("span", { class: "who" },
      h("span", { class: "dim wide-only" }, dotted(caller.name, caller.tenant, caller.workflow)),
      button("Sign out", signOut, { class: "link" })));
}

function signOut() {
  sessionStorage.removeItem("token");
  askForToken();
}

// The token stays in this tab and travels as a header, so no other site can borrow it as it could a cookie.
function askForToken(problem = "That token was refused.") {
  const wasRefused = sessionStorage.getItem("token") !== null;
  const field = h("input", {
    type: "password",
    class: "grow",
    required: true,
    pattern: "[ -~]+",
    autocomplete: "current-password",
    "aria-label": "API token",
  });
  function signIn() {
    sessionStorage.setItem("token", field.value.trim());
    return begin();
  }
  caller = null;
  drawNavigation(null);
  turnTo("Sign in", () => h("div", { class: "slim" }, card("Sign in",
    h("p", {}, "Enter your token, or this server's AWP_API_TOKEN. It is kept until you close the tab."),
    wasRefused && h("p", { class: "error", role: "alert" }, problem),
    actionForm(signIn, bar(field, h("button", { class: "primary" }, "Sign in"))))));
  field.focus();
}

async function begin() {
  try {
    caller = await read("v1/caller");
  } catch (error) {
    if (error.status === FORBIDDEN && sessionStorage.getItem("token")) {
      askForToken(`That token cannot open the console. ${error.message}`);
    } else if (error.status !== UNAUTHORIZED) {
      report(error);
      setTimeout(begin, RECONNECT_MS);
    }
    return;
  }
  route();
}

addEventListener("hashchange", route);
begin();
