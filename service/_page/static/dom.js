// Small helpers. Text always goes in as text, never as markup.

export const $ = (selector, root = document) => root.querySelector(selector);

export function el(tag, properties = {}, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children);
  return element;
}

export const option = (value, text) => el("option", { value }, text);

export function tag(text, kind = text, title = "") {
  const element = el("span", { className: "tag", title }, text);
  element.dataset.kind = kind;
  return element;
}

/** Leaves an unchanged text alone, so that a selection survives and nothing is read out twice. */
export function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

const lastFilled = new WeakMap();

/** Replaces the children with `build(items)`, but only when the items have changed. */
export function fill(element, items, build) {
  const key = JSON.stringify(items);
  if (lastFilled.get(element) === key) return;
  lastFilled.set(element, key);
  element.replaceChildren(...items.flatMap(build));
}

export function fillList(list, texts) {
  fill(list, texts, (text) => el("li", {}, text));
}

/** Rows are [term, value]. Those without a value are left out. */
export function fillTerms(list, rows) {
  const known = rows.filter(([, value]) => value);
  fill(list, known, ([term, value]) => [el("dt", {}, term), el("dd", {}, value)]);
}

export function drawBitmap(canvas, bitmap, longestSidePx) {
  const scale = longestSidePx / Math.max(bitmap.width, bitmap.height);
  canvas.width = Math.ceil(scale * bitmap.width);
  canvas.height = Math.ceil(scale * bitmap.height);
  const context = Object.assign(canvas.getContext("2d"), { imageSmoothingQuality: "high" });
  context.drawImage(bitmap, 0, 0, canvas.width, canvas.height);
}

/** A value that outlives a reload, where the browser allows storage at all. */
export function remembered(area, name) {
  let fallback = null;
  return {
    get() {
      try {
        return JSON.parse(globalThis[area].getItem(`sparse4d.${name}`)) ?? fallback;
      } catch {
        return fallback;
      }
    },
    set(value) {
      fallback = value;
      try {
        globalThis[area].setItem(`sparse4d.${name}`, JSON.stringify(value));
      } catch {
        // It is then kept for this page only.
      }
    },
  };
}
