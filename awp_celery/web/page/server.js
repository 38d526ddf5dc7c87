// Asks the server, and keeps what is shown fresh.

const UNAUTHORIZED = 401;
const LEAST_PAUSE_MS = 150;
const RECONNECT_MS = 2000;

// Whose token the page holds: its name, tenant, workflow and scopes. main.js sets it before any view is drawn.
let caller = null;

function may(scope) {
  return caller.scopes.includes(scope);
}

function lacking(scope, what) {
  return remark(`Your token cannot ${what}. That needs the scope “${scope}”.`);
}

class Refusal extends Error {
  constructor(message, status) {
    super(message);
    this.status = status;
  }
}

// With a `body` this is a POST. Any answer but a success is thrown as a Refusal.
async function request(path, { body, signal } = {}) {
  const headers = { "content-type": "application/json" };
  const token = sessionStorage.getItem("token");
  if (token) headers.authorization = `Bearer ${token}`;
  let reply;
  try {
    reply = await fetch(path, { method: body ? "POST" : "GET", body: JSON.stringify(body), headers, signal });
  } catch (error) {
    signal?.throwIfAborted();
    throw new Refusal("The server does not answer, so this page may be out of date.", null);
  }
  if (reply.ok) return reply;
  if (reply.status === UNAUTHORIZED) askForToken();
  const problem = await reply.json().catch(() => ({ detail: `The server answered ${reply.status}.` }));
  throw new Refusal(problem.detail, reply.status);
}

async function read(path, signal) {
  const reply = await request(path, { signal });
  return parseJson(await reply.text());
}

async function post(path, body) {
  const reply = await request(path, { body });
  return reply.json();
}

// The path with those of the parameters that have a value.
function withQuery(path, parameters) {
  const given = Object.entries(parameters).filter(([, value]) => value);
  return given.length ? `${path}?${new URLSearchParams(given)}` : path;
}

function apiPath(runId, rest) {
  return `v1/runs/${encodeURIComponent(runId)}/${rest}`;
}

function pagePath(runId, rest) {
  return `page/runs/${encodeURIComponent(runId)}/${rest}`;
}

// An id that makes a request safe to send twice.
function randomId() {
  const bytes = crypto.getRandomValues(new Uint8Array(8));
  return Array.from(bytes, (byte) => byte.toString(16).padStart(2, "0")).join("");
}

// Shows an error at the top of the page, or with null takes it away.
function report(error) {
  if (error?.name === "AbortError" || error?.status === UNAUTHORIZED) return;
  document.getElementById("trouble").textContent = error?.message ?? "";
}

function pause(ms) {
  return new Promise((resolve) => setTimeout(resolve, ms));
}

// Calls `refresh` every `idleMs()`, and sooner after a call of what it returns. A slow one runs less often.
function keepFresh(signal, refresh, idleMs) {
  let wake = () => {};
  async function loop() {
    while (!signal.aborted) {
      const woken = new Promise((resolve) => (wake = resolve));
      const began = performance.now();
      if (!document.hidden) await refresh().then(() => report(null), report);
      const tookMs = performance.now() - began;
      await pause(LEAST_PAUSE_MS + tookMs);
      await Promise.race([woken, pause(idleMs())]);
    }
  }
  loop();
  document.addEventListener("visibilitychange", () => wake(), { signal });
  return () => wake();
}

// Runs `listen` again and again until `signal` aborts, but only while the tab is shown.
// A browser opens few connections to one server, so a hidden tab must not hold any.
async function keepListening(signal, listen) {
  while (!signal.aborted) {
    const turn = new AbortController();
    document.addEventListener("visibilitychange", () => turn.abort(), { signal: turn.signal });
    if (!document.hidden) {
      // The view's own refresh tells of a server that is away.
      await listen(AbortSignal.any([signal, turn.signal])).catch(() => {});
    }
    turn.abort();
    await pause(RECONNECT_MS);
  }
}

// Gives `take` the data of each server-sent event. The browser's EventSource cannot send a token.
async function readEvents(path, signal, take) {
  const reply = await request(path, { signal });
  if (!reply.body) return;
  const reader = reply.body.pipeThrough(new TextDecoderStream()).getReader();
  let unfinished = "";
  for (;;) {
    const { done, value } = await reader.read();
    if (done) return;
    const lines = (unfinished + value).split("\n");
    unfinished = lines.pop();
    for (const line of lines) {
      if (line.startsWith("data:")) take(JSON.parse(line.slice("data:".length)));
    }
  }
}
