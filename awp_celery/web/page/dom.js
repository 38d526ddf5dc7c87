"use strict";
// Builds elements. Nothing in the console parses markup: a string always becomes a text node.
// document.py joins the scripts in order, so each may use what any other declares.

const SVG_NAMESPACE = "http://www.w3.org/2000/svg";
const FOCUSABLE = "a, button, input, select, summary, [tabindex]";

// An attribute or a child that is null or false is left out, so either may be written as `condition && value`.
function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (value == null || value === false) continue;
    if (name.startsWith("on")) element.addEventListener(name.slice(2), value);
    else if (name === "style") Object.assign(element.style, value);
    else element.setAttribute(name, value);
  }
  element.append(...children.flat(Infinity).filter(Boolean));
  return element;
}

function h(tag, attributes = {}, ...children) {
  return fill(document.createElement(tag), attributes, children);
}

function svg(tag, attributes, ...children) {
  return fill(document.createElementNS(SVG_NAMESPACE, tag), attributes, children);
}

function setChildren(element, ...children) {
  element.replaceChildren();
  fill(element, {}, children);
}

// A part of the page that is drawn again only when its data changes. It keeps its focus, folds and scrolling.
function region(draw) {
  const element = h("div");
  let drawn;
  element.show = (data) => {
    const text = JSON.stringify(data);
    if (text === drawn) return;
    drawn = text;
    const restore = rememberPlace(element);
    setChildren(element, draw(data));
    restore();
  };
  return element;
}

// Notes where the reader is within an element, and gives a function that takes them back there once it is redrawn.
function rememberPlace(element) {
  const all = (selector) => [...element.querySelectorAll(selector)];
  const identity = (each) => each.dataset.key ?? each.getAttribute("aria-label") ?? each.textContent;
  const focused = element.contains(document.activeElement) ? identity(document.activeElement) : null;
  const offsets = all(".scroll").map((box) => [box.scrollLeft, box.scrollTop]);
  const folds = new Map(all("details").map((each) => [identity(each), each.open]));
  return () => {
    for (const each of all("details")) each.open = folds.get(identity(each)) ?? each.open;
    all(".scroll").forEach((box, index) => box.scrollTo(...(offsets[index] ?? [0, 0])));
    if (focused === null) return;
    const successor = all(FOCUSABLE).find((each) => identity(each) === focused);
    successor?.focus({ preventScroll: true });
  };
}

// A list that makes each item's element once, so that what is typed in one survives when others come and go.
// If the element has a method `show`, that is given the item at each update.
function keyedList(keyOf, make) {
  const list = h("div");
  let made = new Map();
  list.show = (items) => {
    const earlier = made;
    made = new Map();
    for (const item of items) {
      const key = keyOf(item);
      made.set(key, earlier.get(key) ?? make(item));
      made.get(key).show?.(item);
    }
    for (const [key, element] of earlier) {
      if (!made.has(key)) element.remove();
    }
    [...made.values()].forEach((element, index) => {
      if (list.children[index] !== element) list.insertBefore(element, list.children[index] ?? null);
    });
  };
  return list;
}
