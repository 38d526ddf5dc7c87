"use strict";
// document.py joins these files in order. Nothing here parses markup: a string always becomes a text node.

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) element.addEventListener(name.slice(2), value);
    else if (name === "style") Object.assign(element.style, value);
    else if (value != null && value !== false) element.setAttribute(name, value);
  }
  element.append(...children.flat(Infinity).filter(Boolean));
  return element;
}
const h = (tag, attributes = {}, ...children) => fill(document.createElement(tag), attributes, children);
const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

const badge = (state, words = state) => h("span", { class: "badge", "data-state": state }, words);
const dim = (...words) => h("span", { class: "dim" }, words);
const card = (title, ...body) => h("section", { class: "card" }, h("h2", {}, title), body);
const block = (value) => h("pre", {}, typeof value === "string" ? value : JSON.stringify(value, null, 2));
const count = (number) => number.toLocaleString("en");
const runLink = (id, words = id) => h("a", { href: `#/runs/${encodeURIComponent(id)}` }, words);
const moment = (when) => `${new Date(when).toISOString().slice(0, 19).replace("T", " ")} UTC`;
const pause = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

function duration(ms) {
  if (ms < 1000) return `${Math.round(ms)} ms`;
  const [size, unit] = [[864e5, "d"], [36e5, "h"], [6e4, "min"], [1e3, "s"]].find(([size]) => ms >= size);
  return `${+(ms / size).toFixed(1)} ${unit}`;
}

// A part of the page that is redrawn only when its data changes, so that typing and selections survive.
function region() {
  const element = h("div");
  let drawn;
  element.show = (data, draw) => {
    const text = JSON.stringify(data);
    if (text === drawn) return;
    drawn = text;
    const scrolled = [...element.querySelectorAll(".scroll")].map((box) => [box.scrollLeft, box.scrollTop]);
    element.replaceChildren();
    fill(element, {}, [draw(data)]);
    element.querySelectorAll(".scroll").forEach((box, index) => box.scrollTo(...(scrolled[index] ?? [0, 0])));
  };
  return element;
}

async function request(path, { body, signal } = {}) {
  const token = sessionStorage.getItem("token");
  const headers = { ...(token && { authorization: `Bearer ${token}` }), "content-type": "application/json" };
  const reply = await fetch(path, { method: body ? "POST" : "GET", body: JSON.stringify(body), headers, signal });
  if (reply.status === 401) askForToken();
  if (reply.ok) return reply;
  const problem = await reply.json().catch(() => ({ detail: `The server answered ${reply.status}.` }));
  throw Object.assign(new Error(problem.detail), { status: reply.status });
}
const read = async (path, signal) => (await request(path, { signal })).json();

function report(error) {
  if (error?.name === "AbortError" || error?.status === 401) return;
  const words = error instanceof TypeError ? "The server does not answer, so this may be out of date." : error?.message;
  document.getElementById("trouble").textContent = words ?? "";
}

// Calls `refresh` every `idle()` ms, and sooner after a call of what it returns. A slow one runs less often.
function keepFresh(signal, refresh, idle) {
  let wake = () => {};
  (async () => {
    while (!signal.aborted) {
      const woken = new Promise((resolve) => (wake = resolve));
      const began = performance.now();
      if (!document.hidden) await refresh().then(() => report(null), report);
      await pause(150 + 2 * (performance.now() - began));
      await Promise.race([woken, pause(idle())]);
    }
  })();
  document.addEventListener("visibilitychange", () => wake(), { signal });
  return () => wake();
}
